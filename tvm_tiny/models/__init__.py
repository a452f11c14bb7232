"""PyTorch models sized for microcontrollers. They need the `train` extra."""

from tvm_tiny.models.embbert import EmbBERT

__all__ = ["EmbBERT"]
