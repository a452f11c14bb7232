"""Tensor intrinsics for a schedule of your own."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import tvm
from numpy.typing import ArrayLike

from tvm_tiny.compiler.options import find_core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats import FORMATS
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.intrinsics.attention import FusedAttention, fused_attention
from tvm_tiny.schedules.intrinsics.dense import PackedDense
from tvm_tiny.schedules.intrinsics.dot import register_dot_intrinsic

from .errors import InputError

__all__ = ["FusedAttention", "PackedDense", "attention", "dense", "dot_int8"]

_Target: TypeAlias = str | tvm.target.Target
_NEEDS = {
    "codebook": "at most four values in each run of 32, or of another multiple of 16, along a row",
    "int4": "values from -8 to 7",
    "sparse": "enough aligned blocks of 2 or 4 zeros along each row to be smaller than int8",
}


def dot_int8(target: _Target, depth: int = 32) -> str:
    """The name, for `Schedule.tensorize`, of c[2, 2] += int32(a[2, depth]) @ int32(b[2, depth]).T on this target."""
    if not (isinstance(depth, int) and depth > 0 and depth % 16 == 0):
        raise InputError(f"The intrinsic has no depth {depth!r}. Split the reduction by a multiple of 16.")
    return register_dot_intrinsic(find_core(target).isa, depth)


def dense(
    target: _Target,
    weights: ArrayLike,
    *,
    format: str,
    rows: int,
    scale: ArrayLike,
    bias: ArrayLike = 0,
    zero_points: tuple[int, int] = (0, 0),
    clip: tuple[int, int] = (-128, 127),
) -> PackedDense:
    """Pack the weights, and register the intrinsic of the fastest kernel that computes from them.

    For int8 x and y, y = clip(round(scale * (weights @ (x - zero_points[0]) + bias)) + zero_points[1]).

    Args:
        target: A core, as `compile` takes it.
        weights: Integers within int8, [outputs, depth]. The format must hold them exactly.
        format: "codebook" for 2 bits a weight, "int4", or "sparse" for blocks of zeros.
        rows: How many rows of x the intrinsic takes at once. More share the cost of unpacking.
        scale: One for all outputs, or one for each: x's scale times the weights', over y's.
        bias: Integers, likewise.
        zero_points: Of x and y.
        clip: The least and greatest y. A ReLU starts at y's zero point.
    """
    if format not in _NEEDS:
        raise InputError(f"There is no weight format {format!r}. Choose one of: {', '.join(_NEEDS)}.")
    _check_sizes(rows=rows)
    matrix = _integers("weights", weights, 8)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"The weights have the shape {list(matrix.shape)}. Give a matrix, [outputs, depth].")
    (source, result), (low, high) = _integers("zero_points", zero_points, 8, 2), _integers("clip", clip, 8, 2)
    if low > high:
        raise InputError(f"The clip {clip} is empty. Give the least value first.")
    requantisation = Requantisation.from_factors(_scales("scale", scale, len(matrix)), int(result), int(low), int(high))
    linear = Linear(matrix.astype(np.int8), _integers("bias", bias, 32, len(matrix)), int(source), requantisation)
    if linear.sum_bounds().max() >= 2**31:
        raise InputError("A sum could overflow 32 bits. Give a smaller bias, scale or depth.")
    fastest = min(FORMATS[format](linear, rows, find_core(target)), key=lambda kernel: kernel.cost, default=None)
    if fastest is None:
        raise InputError(f"The format {format!r} does not suit these weights. It needs {_NEEDS[format]}.")
    return PackedDense(linear, fastest, rows)


def attention(
    target: _Target,
    *,
    heads: int,
    queries: int,
    keys: int,
    depth: int,
    scales: Sequence[float],
    zero_points: Sequence[int] = (0, 0, 0, 0),
    gain: float | None = None,
    causal: bool = False,
) -> FusedAttention:
    """Build softmax(gain * Q K^T) V on int8 [heads, queries or keys, depth], without the matrix of scores.

    It is a whole function, since tensorize cannot match loops that branch on the data, as these do.

    Args:
        scales: Of the queries, the keys, the values and the result.
        zero_points: Likewise.
        gain: By default 1 / sqrt(depth).
        causal: Whether query i sees only the keys up to i.
    """
    _check_sizes(heads=heads, queries=queries, keys=keys, depth=depth)
    pairs = zip(_scales("scales", scales, 4), _integers("zero_points", zero_points, 8, 4), strict=True)
    quantisations = [Quantisation(float(scale), int(zero_point)) for scale, zero_point in pairs]
    gain = float(_scales("gain", depth**-0.5 if gain is None else gain, 1)[0])
    fused = fused_attention(find_core(target), (heads, queries, keys, depth), quantisations, gain, causal)
    if fused is None:
        raise InputError("32 bits cannot hold this attention. Give fewer keys, or the result a larger scale.")
    return fused


def _check_sizes(**sizes: object) -> None:
    for name, size in sizes.items():
        if not isinstance(size, int) or size < 1:
            raise InputError(f"{name} is {size!r}. Give a whole number of 1 or more.")


def _integers(name: str, values: ArrayLike, bits: int, count: int | None = None) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iu" or np.any((array < -(2 ** (bits - 1))) | (array >= 2 ** (bits - 1))):
        raise InputError(f"{name} must hold integers that fit int{bits}. Quantise the values first.")
    return (array if count is None else _one_each(name, array, count)).astype(np.int64)


def _scales(name: str, values: ArrayLike, count: int) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array > 0)):
        raise InputError(f"{name} is {values!r}. Give finite numbers above zero.")
    return _one_each(name, array, count).astype(np.float64)


def _one_each(name: str, array: np.ndarray, count: int) -> np.ndarray:
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} has the shape {list(array.shape)}. Give one value, or {count}.")
    return np.broadcast_to(array, count)
