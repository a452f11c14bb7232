"""Pruning, codebooks, int8-aware training and distillation for PyTorch models. They need the `train` extra."""

from .codebooks import cluster, refine_centroids
from .distillation import cache_teacher_outputs, distillation_loss
from .export import export_onnx, finalise
from .float8 import quantise_float8
from .int4 import quantise_int4
from .int8 import simulate_int8
from .pruning import gradual_sparsity, prune_blocks, prune_globally
from .structured import PrunableHeads, PrunableNeurons
from .tokenizer import train_tokenizer

__all__ = [
    "PrunableHeads",
    "PrunableNeurons",
    "cache_teacher_outputs",
    "cluster",
    "distillation_loss",
    "export_onnx",
    "finalise",
    "gradual_sparsity",
    "prune_blocks",
    "prune_globally",
    "quantise_float8",
    "quantise_int4",
    "refine_centroids",
    "simulate_int8",
    "train_tokenizer",
]
