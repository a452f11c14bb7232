"""Pickles name this module, so it stays."""

from tvm_tiny.micro.generation import Generation  # noqa: F401
