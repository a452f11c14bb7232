"""Pickles name this module, so it stays."""

from tvm_tiny.interface.program import Decoder, Pool, Program, Tensor  # noqa: F401
