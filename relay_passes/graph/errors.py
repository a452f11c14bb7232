"""The error that a pass raises for a fault of the model."""

import tvm_ffi


@tvm_ffi.register_error  # or it would leave a pass as a RuntimeError
class ModelError(ValueError):
    """The message names the node, the cause and the remedy."""
