"""Magnitude pruning, in blocks that the compiler skips or weight by weight."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from tvm_tiny import InputError

from .layers import (
    Storage,
    as_matrix,
    attach,
    block_numbers,
    check_share,
    from_matrix,
    is_depthwise,
    latent_weight,
    storage_of,
)


class _Mask(Storage):
    keep: Tensor

    def __init__(self, keep: Tensor) -> None:
        super().__init__()
        self.register_buffer("keep", keep)

    def forward(self, weight: Tensor) -> Tensor:
        return torch.where(self.keep, weight, 0.0)


def prune_blocks(layer: nn.Module, sparsity: float, *, block_size: int | None = None, per_output: bool = False) -> None:
    """Hold the weakest blocks of a layer's weights at zero. Call it again to prune further.

    Args:
        layer: A Linear, Conv1d, Conv2d or MultiheadAttention.
        sparsity: The share of blocks to drop.
        block_size: 2 or 4, by default 4. A depthwise convolution has blocks of 3.
        per_output: Whether every output loses the same share, rather than the layer as a whole.
    """
    check_share(sparsity, "sparsity")
    sizes = (3,) if is_depthwise(layer) else (4, 2)
    if block_size not in (None, *sizes):
        raise InputError(
            f"No kernel skips blocks of {block_size!r} in this layer. Use {' or '.join(map(str, sorted(sizes)))}."
        )
    numbers = block_numbers(layer, int(block_size or sizes[0]))
    magnitudes = _magnitudes(layer)
    squares = as_matrix(magnitudes).square()
    # A mean, so that the short block at the end of a row competes fairly. Blocks that hold no weight stay infinite.
    strength = squares.new_full((len(numbers), int(numbers.max()) + 1), torch.inf)
    strength.scatter_reduce_(1, numbers, squares, "mean", include_self=False)
    rivals = strength if per_output else strength.reshape(1, -1)
    dropped = (rivals.isfinite().sum(1, keepdim=True).double() * sparsity).round()
    keep = (rivals.argsort(dim=1, stable=True).argsort(dim=1) >= dropped).view_as(strength)
    _set_mask(layer, from_matrix(keep.gather(1, numbers), magnitudes.shape))


def prune_globally(layers: Iterable[nn.Module], sparsity: float) -> None:
    """Hold at zero the smallest share of these layers' weights, taken together. Call it again to prune further.

    This saves far less than `prune_blocks`: only zeros that happen to fill a block are skipped.
    """
    check_share(sparsity, "sparsity")
    magnitudes = {layer: _magnitudes(layer) for layer in layers}
    if not magnitudes:
        raise InputError("There are no layers to prune. Give at least one.")
    together = torch.cat([each.flatten() for each in magnitudes.values()])
    keep = torch.ones_like(together, dtype=torch.bool)
    keep[together.argsort(stable=True)[: round(sparsity * len(keep))]] = False
    parts = keep.split([each.numel() for each in magnitudes.values()])
    for (layer, each), part in zip(magnitudes.items(), parts, strict=True):
        _set_mask(layer, part.reshape(each.shape))


def gradual_sparsity(progress: float, *, final: float, initial: float = 0.0) -> float:
    """The cubic schedule of automated gradual pruning, as `progress` goes from 0 to 1, and constant outside that."""
    check_share(final, "final sparsity")
    check_share(initial, "initial sparsity")
    return final + (initial - final) * (1 - min(max(progress, 0.0), 1.0)) ** 3


def _magnitudes(layer: nn.Module) -> Tensor:
    """Weights that are already pruned count as zero, so they are the first to be dropped again."""
    weight, mask = latent_weight(layer), storage_of(layer, _Mask)
    return (weight if mask is None else mask(weight)).abs().float()


def _set_mask(layer: nn.Module, keep: Tensor) -> None:
    keep = keep.clone(memory_format=torch.contiguous_format)
    if (mask := storage_of(layer, _Mask)) is None:
        attach(layer, _Mask(keep))
    else:
        mask.keep = keep
