"""Attention in its many spellings, as small QDQ models."""

import numpy as np
from onnx_builder import Builder

LOWEST = float(np.finfo(np.float32).min)


def attend(b, query, key, value, depth, middle=lambda scores: scores, after=lambda weights: weights, rank=3):
    scores = b.MatMul(query, b.Transpose(key, perm=[*range(rank - 2), rank - 1, rank - 2]))
    return b.MatMul(after(b.Softmax(middle(b.Mul(scores, depth**-0.5)))), value)


def simple(rows, keys, depth, width, middle=None, after=None, *, heads=1, scales=(0.04, 0.03, 0.03, 0.03)):
    """`middle` and `after` take the builder, and the scores or the probabilities."""
    b = Builder(samples=4)
    query = b.int8_input(heads, rows, depth, scale=scales[0], zero_point=-7)
    key = b.int8_input(heads, keys, depth, scale=scales[1], zero_point=11)
    value = b.int8_input(heads, keys, width, scale=scales[2], zero_point=-20)
    result = attend(
        b, query, key, value, depth, lambda x: middle(b, x) if middle else x, lambda x: after(b, x) if after else x
    )
    return b.model(b.quantised(result, scales[3], -15)), b.samples


def padding(b, keys):
    """A bool input [1, 1, keys]: a prefix, scattered keys, a suffix and nothing."""
    kept = [np.arange(keys) < 5, b.rng.random(keys) < 0.5, np.arange(keys) >= keys // 2, np.zeros(keys, bool)]
    return b.input(np.reshape(kept, (4, 1, 1, keys)))


def full(b, rows, keys):
    """A bool input [1, rows, keys] whose third row keeps nothing."""
    kept = b.rng.random((4, 1, rows, keys)) < 0.3
    kept[1:, :, 2] = False
    return b.input(kept)


def guard(b, probabilities):
    return b.Where(b.IsNaN(probabilities), 0.0, probabilities)


def efficient(rows, depth):
    b = Builder(samples=4)
    query, x = b.int8_input(1, rows, depth), b.int8_input(1, rows, depth, zero_point=4)
    return b.model(b.quantised(attend(b, query, x, x, depth), 0.03)), b.samples


def grouped(batch=2, rows=7, heads=4, groups=2, depth=12):
    """One projection holds the queries, keys and values of all heads, which are merged afterwards."""
    b = Builder(samples=4)
    sizes = np.array([heads, groups, groups]) * depth
    parts = b.Split(b.int8_input(batch, rows, int(sizes.sum())), sizes, axis=2, outputs=3)
    query, *shared = (b.Transpose(b.Reshape(x, np.array([batch, rows, -1, depth])), perm=[0, 2, 1, 3]) for x in parts)
    repeated = np.array([batch, groups, heads // groups, rows, depth])
    key, value = (
        b.Reshape(b.Expand(b.Unsqueeze(x, np.array([2])), repeated), np.array([batch, heads, rows, depth]))
        for x in shared
    )
    merged = b.Transpose(attend(b, query, key, value, depth, rank=4), perm=[0, 2, 1, 3])
    return b.model(b.quantised(b.Reshape(merged, np.array([batch, rows, -1])), 0.03)), b.samples


def channels_first(rows=9, depth=6):
    """Queries and keys whose rows are not contiguous, with the scale split between them."""
    b = Builder(samples=4)
    query, key, value = b.int8_input(2, depth, rows), b.int8_input(2, depth, rows), b.int8_input(2, rows, depth)
    weights = b.Softmax(b.MatMul(b.Transpose(b.Mul(query, 0.6), perm=[0, 2, 1]), b.Div(key, 1.5)))
    return b.model(b.quantised(b.MatMul(weights, value), 0.03)), b.samples


ROWS, KEYS = 19, 37
DISTANCES = np.arange(KEYS) - np.arange(ROWS)[:, None]
CAUSAL = DISTANCES <= 0
ALIBI = -np.abs(DISTANCES) * np.array([0.5, 0.1])[:, None, None]


def _additive_padding(b, scores):
    kept = np.arange(KEYS) < np.array([5, KEYS, 0, 20])[:, None]
    mask = np.where(kept, 0, np.array([[-np.inf], [0], [-1e4], [LOWEST]]))
    mask[1] = b.normal(KEYS)
    return b.Add(scores, b.input(mask.astype("float32").reshape(4, 1, 1, KEYS)))


def _additive_full(b, scores):
    mask = np.where(b.rng.random((4, 2, ROWS, KEYS)) < 0.5, b.normal(4, 2, ROWS, KEYS), -1e9)
    mask[:, :, 3], mask[:, :, 4] = -1e9, -np.inf
    return b.Add(b.input(mask.astype("float32")), scores)


def _round_probabilities(b, probabilities):
    return b.rounded(probabilities, 1 / 255, -128)


# The scores' and the probabilities' steps, for two heads of ROWS queries and KEYS keys.
MIDDLES = {
    "causal": (lambda b, x: b.Add(x, np.where(CAUSAL, 0, -np.inf)), None),
    "window": (lambda b, x: b.Where(np.abs(DISTANCES - 3) <= 2, x, -1e4), None),
    "irregular": (lambda b, x: b.Add(x, np.where(b.rng.random((2, ROWS, KEYS)) < 0.1, 0, -1e9)), None),
    "alibi": (lambda b, x: b.Add(x, np.where(CAUSAL, ALIBI, -np.inf)), None),
    "padding replaced": (lambda b, x: b.Where(b.Not(padding(b, KEYS)), LOWEST, x), None),
    "padding -inf": (lambda b, x: b.Add(x, b.Where(padding(b, KEYS), 0.0, -np.inf)), guard),
    "padding -1e4": (lambda b, x: b.Add(x, b.Where(padding(b, KEYS), 0.0, -1e4)), None),
    "padding then scale": (lambda b, x: b.Div(b.Where(padding(b, KEYS), x, -1e20), 2.0), None),
    "small fill": (lambda b, x: b.Where(padding(b, KEYS), x, -2.0), None),
    "causal and padding": (lambda b, x: b.Add(x, b.Where(b.And(CAUSAL, padding(b, KEYS)), 0.0, LOWEST)), guard),
    "two masks": (lambda b, x: b.Add(b.Where(CAUSAL, x, -1e4), b.Where(padding(b, KEYS), 0.0, -1e4)), None),
    "bias and padding": (lambda b, x: b.Add(x, b.Add(ALIBI, b.Where(padding(b, KEYS), 0.0, -1e9))), None),
    "full": (lambda b, x: b.Where(full(b, ROWS, KEYS), x, -1e9), None),
    "full -inf": (lambda b, x: b.Where(full(b, ROWS, KEYS), x, -np.inf), guard),
    "additive padding": (_additive_padding, None),
    "additive full": (_additive_full, guard),
    "rounded": (lambda b, x: b.rounded(b.Mul(b.rounded(x, 0.11, 9), 0.9), 0.093), _round_probabilities),
    "rounded, padding": (lambda b, x: b.Where(padding(b, KEYS), b.rounded(x, 0.07), -1e9), None),
    "rounded, bias": (lambda b, x: b.Add(b.rounded(x, 0.07), ALIBI), lambda b, x: b.rounded(x, 1 / 700, -100)),
    "rounded twice": (
        lambda b, x: b.rounded(b.Add(b.rounded(x, 0.07), b.Where(padding(b, KEYS), 0.0, -1e4)), 0.09, -20),
        lambda b, x: b.rounded(guard(b, _round_probabilities(b, x)), 0.0031, -128),
    ),
    "rounded mask": (lambda b, x: b.rounded(b.Where(CAUSAL, x, -30.0), 0.1517, 80), _round_probabilities),
}


def masked(name):
    return simple(ROWS, KEYS, 16, 12, *MIDDLES[name], heads=2)
