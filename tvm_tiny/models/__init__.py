"""PyTorch models sized for microcontrollers. They need the `train` extra."""

from tvm_tiny.models.embbert import EmbBERT
from tvm_tiny.models.gpt import GPT
from tvm_tiny.models.pretraining import EmbBERTPretraining

__all__ = ["GPT", "EmbBERT", "EmbBERTPretraining"]
