"""The error that a pass raises for a fault of the model."""


class ModelError(ValueError):
    """The message names the node, the cause and the remedy."""
