"""Weights that take at most four values in each group, recognised from the values alone."""

from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up

BLOCK = 16  # weights whose indices fill a word; groups are multiples of it


@dataclass(frozen=True, eq=False)
class Codebooks:
    """A group is a run along one output's depth, and the last may be short."""

    group: int
    centroids: np.ndarray  # int8 [outputs, groups, 4]
    indices: np.ndarray  # uint8 [outputs, depth]
    is_shared: bool  # every output has the same one codebook

    @classmethod
    def find(cls, weights: np.ndarray) -> "Codebooks | None":
        """With the largest groups, and so the fewest centroids, that hold the weights exactly."""
        if not _fits(weights, BLOCK):
            return None
        outputs, depth = weights.shape
        sizes = range(round_up(depth, BLOCK), 0, -BLOCK)
        group = next(size for size in sizes if _fits(weights[:4], size) and _fits(weights, size))
        is_shared = outputs > 1 and len(np.unique(weights)) <= 4
        ordered, ranks = _rank(weights.reshape(1, -1), weights.size) if is_shared else _rank(weights, group)
        centroids = np.repeat(ordered[..., :1], 4, axis=2)
        np.put_along_axis(centroids, ranks, ordered, axis=2)
        centroids = np.broadcast_to(centroids, (outputs, ceil_div(depth, group), 4))
        indices = (centroids[:, np.arange(depth) // group] == weights[..., None]).argmax(2)
        return cls(group, centroids, indices.astype(np.uint8), is_shared)

    @property
    def groups(self) -> int:
        return self.centroids.shape[1]

    @property
    def nbytes(self) -> int:
        outputs, depth = self.indices.shape
        return 4 * outputs * ceil_div(depth, BLOCK) + (4 if self.is_shared else self.centroids.size)

    @property
    def description(self) -> str:
        groups = "one a tensor" if self.is_shared else f"groups of {min(self.group, self.indices.shape[1])}"
        return f"2-bit codebook, {groups} ({8 * self.nbytes / self.indices.size:.1f} bits a weight)"


def _rank(weights: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group in order, [outputs, groups, group], and how many distinct values lie below each element."""
    filled = np.pad(weights, ((0, 0), (0, -weights.shape[1] % group)), mode="edge")
    ordered = np.sort(filled.reshape(len(weights), -1, group), axis=2)
    return ordered, np.cumsum(np.diff(ordered, axis=2, prepend=ordered[..., :1]) != 0, axis=2)


def _fits(weights: np.ndarray, group: int) -> bool:
    return bool(_rank(weights, group)[1].max() < 4)
