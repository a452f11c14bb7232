"""PyTorch models sized for microcontrollers. They need the `train` extra."""

from .embbert import EmbBERT
from .embbert_memory import count_embbert_memory
from .gpt import GPT
from .pretraining import EmbBERTPretraining
from .tinyformer import TinyFormerSupernet

__all__ = ["GPT", "EmbBERT", "EmbBERTPretraining", "TinyFormerSupernet", "count_embbert_memory"]
