"""PyTorch models sized for microcontrollers. They need the `train` extra."""

from tvm_tiny.models.embbert import EmbBERT
from tvm_tiny.models.embbert_memory import count_embbert_memory
from tvm_tiny.models.gpt import GPT
from tvm_tiny.models.pretraining import EmbBERTPretraining
from tvm_tiny.models.tinyformer import TinyFormerSupernet

__all__ = ["GPT", "EmbBERT", "EmbBERTPretraining", "TinyFormerSupernet", "count_embbert_memory"]
