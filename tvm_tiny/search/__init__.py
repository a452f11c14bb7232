"""TinyFormer's search for the best sparse image classifier that fits a chip. It needs the `train` extra."""

from .run import find_model
from .winner import Result

__all__ = ["Result", "find_model"]
