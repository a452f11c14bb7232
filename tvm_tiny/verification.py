"""Pickles name this module, so it stays."""

from tvm_tiny.report.verification import LayerCheck, OutputCheck, Verification  # noqa: F401
