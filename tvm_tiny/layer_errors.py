"""Pickles name this module, so it stays."""

from tvm_tiny.compiler.layer_errors import check_layers  # noqa: F401
