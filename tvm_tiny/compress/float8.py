"""8-bit floats in blocks, with FP16 for the largest weights, which alone go on learning."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from tvm_tiny import InputError

from .layers import Storage, as_matrix, attach, from_matrix, latent_weight, storage_of

_CODE = torch.float8_e4m3fn
_BLOCK_SIZES = (16, 32, 64, 128)
_MOST_OUTLIERS = 0.1
_LEAST_SCALE = 2.0**-24  # of FP16


class Float8(Storage):
    """Its buffers are in the order of `as_matrix`."""

    codes: Tensor  # uint8 [outputs, blocks, block size], zero at outliers and beyond the end of a row
    scales: Tensor  # [outputs, blocks, 1], powers of two
    is_outlier: Tensor  # [outputs, depth]

    def __init__(self, matrix: Tensor, block_size: int, outliers: float) -> None:
        super().__init__()
        is_outlier = torch.zeros_like(matrix, dtype=torch.bool, memory_format=torch.contiguous_format)
        is_outlier.view(-1)[matrix.abs().flatten().topk(int(outliers * matrix.numel())).indices] = True
        size = min(block_size, matrix.shape[1])
        blocks = functional.pad(matrix * ~is_outlier, (0, -matrix.shape[1] % size)).unflatten(1, (-1, size))
        # A power of two costs floating codes no precision, and lets the compiler find them again from the values.
        least = blocks.abs().amax(2, keepdim=True).double() / torch.finfo(_CODE).max
        scales = least.clamp(min=_LEAST_SCALE).log2().ceil().exp2().float()
        self.register_buffer("codes", (blocks / scales).to(_CODE).view(torch.uint8))
        self.register_buffer("scales", scales)
        self.register_buffer("is_outlier", is_outlier)

    def forward(self, weight: Tensor) -> Tensor:
        matrix = as_matrix(weight)
        coded = (self.codes.view(_CODE).float() * self.scales).flatten(1)[:, : matrix.shape[1]]
        halves = (matrix - matrix.detach()) + matrix.detach().half()
        return from_matrix(torch.where(self.is_outlier, halves, coded).to(weight.dtype), weight.shape)


def quantise_float8(layer: nn.Module, *, block_size: int = 32, outliers: float = 0.01) -> None:
    """Fix a layer's weights as 8-bit floats (E4M3) with a scale a block, but for the largest, which become FP16.

    Only those outliers get gradients, so training from here on tunes a small share of the parameters.

    Args:
        layer: An Embedding, a Linear, a MultiheadAttention, a Conv1d or a Conv2d.
        block_size: Weights of one output that share a scale: 16, 32, 64 or 128.
        outliers: The share of the weights that are kept in FP16, up to 0.1. Each takes six more bytes of flash.
    """
    weight = latent_weight(layer)
    if not isinstance(block_size, int) or block_size not in _BLOCK_SIZES:
        raise InputError(f"Cannot make blocks of {block_size!r}. Use 16, 32, 64 or 128.")
    if not 0 <= outliers <= _MOST_OUTLIERS:
        raise InputError(f"The share of outliers is {outliers!r}. Give one from 0 to {_MOST_OUTLIERS}.")
    if weight.abs().max() > torch.finfo(torch.float16).max:
        raise InputError(f"The {type(layer).__name__} has weights beyond the range of FP16. Leave it in float32.")
    if storage_of(layer, Storage) is not None:
        raise InputError("The layer already has a weight format, and can have only one. Call finalise first.")
    attach(layer, Float8(as_matrix(weight).float(), block_size, outliers))
