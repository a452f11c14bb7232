"""Pickles name this module, so it stays."""

from tvm_tiny.report.profile import LayerProfile, Profile  # noqa: F401
