"""Lossy changes that make a weight matrix, [outputs, depth], fit a packed format."""

from dataclasses import dataclass

import numpy as np

_PERCENTILES = (5, 35, 65, 95)
_MOST_ITERATIONS = 50


@dataclass(frozen=True)
class Pruning:
    """Zeroes the blocks, along the depth, whose magnitudes have the least sum."""

    sparsity: float
    block: int = 4

    def __call__(self, matrix: np.ndarray) -> np.ndarray:
        starts = np.arange(0, matrix.shape[1], self.block)
        scores = np.add.reduceat(np.abs(matrix), starts, axis=1)
        kept = np.ones(scores.shape, bool)
        kept.flat[np.argsort(scores, axis=None, kind="stable")[: round(self.sparsity * scores.size)]] = False
        return np.where(np.repeat(kept, self.block, axis=1)[:, : matrix.shape[1]], matrix, 0)


@dataclass(frozen=True)
class Clustering:
    """Leaves four values in each group along the depth, by k-means. The last group may be short."""

    group: int

    def __call__(self, matrix: np.ndarray) -> np.ndarray:
        starts = range(0, matrix.shape[1], self.group)
        return np.hstack([_four_values_a_row(matrix[:, start : start + self.group]) for start in starts])


def _four_values_a_row(rows: np.ndarray) -> np.ndarray:
    centroids, nearest = np.percentile(rows, _PERCENTILES, axis=1).T, None
    for _ in range(_MOST_ITERATIONS):
        previous, nearest = nearest, np.abs(rows[..., None] - centroids[:, None]).argmin(2)
        if previous is not None and np.array_equal(previous, nearest):
            break
        members = nearest[..., None] == np.arange(4)  # [rows, weights, 4]
        counts = members.sum(1)
        centroids = np.where(counts, (members * rows[..., None]).sum(1) / np.maximum(counts, 1), centroids)
    assert nearest is not None
    # k-means could merge values that are few enough already.
    is_exact = (np.diff(np.sort(rows, axis=1), axis=1) != 0).sum(1, keepdims=True) < 4
    return np.where(is_exact, rows, np.take_along_axis(centroids, nearest, 1))
