"""2-bit codebooks: four centroids for each group of weights."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from tvm_tiny import InputError

from .layers import CONVOLUTIONS, Storage, as_matrix, attach, from_matrix, latent_weight, storage_of

_PERCENTILES = (0.05, 0.35, 0.65, 0.95)
_MOST_ITERATIONS = 30
_GROUP_MULTIPLE = 16  # indices that fill a word


class _Codebook(Storage):
    borders: Tensor
    symmetric = False

    def __init__(self, group_size: int, centroids: Tensor, symmetric: bool) -> None:
        super().__init__()
        self.group_size, self.symmetric = group_size, symmetric
        self.centroids = nn.Parameter(centroids, requires_grad=False)  # [outputs, groups, 4]
        # Training leaves many weights at a border, so borders that followed the centroids would flip them all.
        self.register_buffer("borders", _midpoints(centroids))

    def forward(self, weight: Tensor) -> Tensor:
        matrix = as_matrix(weight.detach())
        centroids = _mirrored(self.centroids) if self.symmetric else self.centroids
        rounded = centroids.gather(2, _indices(_groups(matrix, self.group_size), self.borders))
        # The bracket passes the gradient straight through. It is exactly zero, so equal values stay equal to the bit.
        return (weight - weight.detach()) + from_matrix(rounded.flatten(1)[:, : matrix.shape[1]], weight.shape)


def cluster(layer: nn.Module, *, group_size: int | None = 32, symmetric: bool = False) -> None:
    """Round each group of a layer's weights to four values, found by k-means. Gradients pass straight through.

    The centroids stay fixed until `refine_centroids`. Calling this again fits them to the weights afresh.

    Args:
        layer: A Linear, an Embedding, a MultiheadAttention, or a Conv1d or Conv2d without groups.
        group_size: Weights in a group, a multiple of 16; or None for all those of one output.
        symmetric: Whether the values are -b, -a, a and b. Without Helium, that makes a product with one row faster.
    """
    matrix = as_matrix(latent_weight(layer))
    if isinstance(layer, CONVOLUTIONS) and layer.groups > 1:
        raise InputError("Depthwise and grouped convolutions have no codebook format. Use prune_blocks on this layer.")
    if group_size is not None and (not isinstance(group_size, int) or group_size <= 0 or group_size % _GROUP_MULTIPLE):
        raise InputError(f"No kernel has groups of {group_size!r}. Use a multiple of {_GROUP_MULTIPLE}, or None.")
    size = min(group_size or matrix.shape[1], matrix.shape[1])
    codebook = storage_of(layer, _Codebook)
    centroids = _k_means(_groups(matrix.float(), size), symmetric).to(matrix.dtype)
    if not isinstance(codebook, _Codebook):
        attach(layer, _Codebook(size, centroids, symmetric))
    elif codebook.group_size == size:
        codebook.centroids.detach().copy_(centroids)  # in place, since an optimiser may hold it
        codebook.borders, codebook.symmetric = _midpoints(centroids), symmetric
    else:
        raise InputError(f"The layer already has groups of {codebook.group_size}. Call finalise before changing that.")


def refine_centroids(model: nn.Module) -> None:
    """Let the centroids of every clustered layer learn. The optimiser must have been made after `cluster`."""
    codebooks = [module for module in model.modules() if isinstance(module, _Codebook)]
    if not codebooks:
        raise InputError("The model has no centroids to refine. Call cluster on its layers first.")
    for codebook in codebooks:
        codebook.centroids.requires_grad_(True)


def _groups(matrix: Tensor, size: int) -> Tensor:
    """[outputs, groups, size]. NaN fills a short last group."""
    return functional.pad(matrix, (0, -matrix.shape[1] % size), value=torch.nan).unflatten(1, (-1, size))


def _midpoints(centroids: Tensor) -> Tensor:
    return (centroids[..., 1:] + centroids[..., :-1]) / 2


def _indices(groups: Tensor, borders: Tensor) -> Tensor:
    above = [(groups > border).to(torch.uint8) for border in borders.split(1, dim=2)]
    return (above[0] + above[1] + above[2]).long()


def _mirrored(centroids: Tensor) -> Tensor:
    return (centroids - centroids.flip(2)) / 2


def _k_means(groups: Tensor, symmetric: bool) -> Tensor:
    centroids = groups.nanquantile(groups.new_tensor(_PERCENTILES), dim=2).movedim(0, 2).contiguous()
    centroids = _mirrored(centroids) if symmetric else centroids
    values, is_real = groups.nan_to_num(0.0), groups.isfinite().to(groups.dtype)
    for _ in range(_MOST_ITERATIONS):
        nearest = _indices(groups, _midpoints(centroids))
        sums, counts = (torch.zeros_like(centroids).scatter_add_(2, nearest, each) for each in (values, is_real))
        if symmetric:
            sums, counts = sums - sums.flip(2), counts + counts.flip(2)
        moved = torch.where(counts > 0, sums / counts, centroids).sort().values
        if moved.equal(centroids):
            break
        centroids = moved
    return centroids
