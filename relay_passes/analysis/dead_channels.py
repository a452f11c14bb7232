"""What int8 operators make of input channels that are constant, and the same operators with fewer channels."""

import dataclasses
from typing import TypeAlias, TypeGuard

import numpy as np

from tvm_tiny.schedules.depthwise.operator import Depthwise
from tvm_tiny.schedules.elementwise.table import Table
from tvm_tiny.schedules.fixed_point.fixed_factor import high_product, rounding_shift
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.dense import Dense
from tvm_tiny.schedules.linear.patches import Sweep
from tvm_tiny.schedules.operator import Operator
from tvm_tiny.schedules.pooling.operator import Pool
from tvm_tiny.schedules.pooling.windows import regions

# A value for each channel, as a float: what all its int8 elements are, or NaN if they vary.
Constants: TypeAlias = np.ndarray
Mixing: TypeAlias = Dense | Convolution  # each output reads every channel
Channelwise: TypeAlias = Depthwise | Table | Pool


def is_channelwise(operator: Operator | None) -> TypeGuard[Channelwise]:
    return isinstance(operator, Table | Pool) or (isinstance(operator, Depthwise) and operator.multiplier == 1)


def constant_outputs(operator: Mixing) -> Constants:
    linear = operator.linear
    return np.where(linear.weights.any(1), np.nan, linear.requantisation.apply(linear.bias))


def propagate(operator: Channelwise, constants: Constants) -> Constants:
    """Padding can make a constant channel vary at the borders."""
    known = np.nan_to_num(constants).astype(np.int64)
    if isinstance(operator, Table):
        return np.where(np.isnan(constants), np.nan, operator.entries[known + 128])
    if isinstance(operator, Pool):
        results = _pooled(operator, known)
        return np.where(~np.isnan(constants) & (results == results[0]).all(0), results[0], np.nan)
    linear = operator.linear
    sums = (_tap_masks(operator) @ linear.weights.T.astype(np.int64)) * (known - linear.input_zero_point)
    results = linear.requantisation.apply(sums + linear.bias)  # [kinds of position, channels]
    is_constant = (~np.isnan(constants) | ~linear.weights.any(1)) & (results == results[0]).all(0)
    return np.where(is_constant, results[0], np.nan)


def bias_terms(operator: Mixing, constants: Constants) -> tuple[np.ndarray, np.ndarray]:
    """Which channels add the same to an output wherever it is, and that amount as [outputs, channels]."""
    linear, channels = operator.linear, len(constants)
    weights = linear.weights.reshape(linear.outputs, -1, channels).astype(np.int64)
    masks = _tap_masks(operator) if isinstance(operator, Convolution) else np.ones((1, weights.shape[1]), np.int64)
    centred = np.nan_to_num(constants).astype(np.int64) - linear.input_zero_point
    terms = np.einsum("mt,otc->moc", masks, weights) * centred
    is_fixed = ~weights.any((0, 1)) | (~np.isnan(constants) & (terms == terms[0]).all((0, 1)))
    return is_fixed, terms[0]


def with_inputs(operator: Mixing, kept: np.ndarray, terms: np.ndarray) -> Mixing:
    """`kept` is a mask of channels. What the others contribute, from `bias_terms`, moves into the bias."""
    linear = operator.linear
    weights = linear.weights.reshape(linear.outputs, -1, len(kept))[:, :, kept].reshape(linear.outputs, -1)
    linear = dataclasses.replace(linear, weights=weights, bias=linear.bias + terms[:, ~kept].sum(1))
    if isinstance(operator, Dense):
        return dataclasses.replace(operator, linear=linear)
    return dataclasses.replace(
        operator, linear=linear, patches=dataclasses.replace(operator.patches, channels=int(kept.sum()))
    )


def with_outputs(operator: Operator, kept: np.ndarray) -> Operator:
    assert isinstance(operator, Mixing | Channelwise)
    count = int(kept.sum())
    if isinstance(operator, Table):
        return dataclasses.replace(operator, size=operator.size // len(kept) * count)
    if isinstance(operator, Pool | Depthwise):
        operator = dataclasses.replace(operator, patches=dataclasses.replace(operator.patches, channels=count))
    return (
        operator if isinstance(operator, Pool) else dataclasses.replace(operator, linear=_rows(operator.linear, kept))
    )


def _pooled(pool: Pool, values: np.ndarray) -> np.ndarray:
    """[kinds of window, channels], for channels that each hold one value."""
    results = values[None]
    if average := pool.average:
        taps = np.array([[rows.taps * columns.taps] for rows, columns in regions(pool.patches)])
        sums = (values - average.input_zero_point) * taps << average.left
        results = rounding_shift(high_product(sums, np.array(average.multipliers)[:, None]), average.right)
        results += average.output_zero_point
    results = np.clip(results, pool.low, pool.high)
    return results if pool.table is None else pool.table[results + 128]


def _rows(linear: Linear, kept: np.ndarray) -> Linear:
    old = linear.requantisation
    requantisation = dataclasses.replace(old, multipliers=old.multipliers[kept], shifts=old.shifts[kept])
    return Linear(linear.weights[kept], linear.bias[kept], linear.input_zero_point, requantisation)


def _tap_masks(operator: Convolution | Depthwise) -> np.ndarray:
    """[kinds of position, taps]: 1 where a tap falls on the input, 0 where on padding."""

    def along(sweep: Sweep) -> np.ndarray:
        at = (
            np.add.outer(np.arange(sweep.positions) * sweep.stride, np.arange(sweep.taps) * sweep.dilation)
            - sweep.before
        )
        return np.unique((at >= 0) & (at < sweep.size), axis=0).astype(np.int64)

    return np.kron(along(operator.patches.vertical), along(operator.patches.horizontal))
