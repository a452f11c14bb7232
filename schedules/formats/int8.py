"""Dense int8 weights. Each output is its bias, multiplier and shift as three words, then its weights."""

from collections.abc import Iterator

import numpy as np
from tvm.script import tirx as T

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.linear import Linear, MatrixKernel
from tvm_tiny.schedules.packed_stream import read_int32
from tvm_tiny.schedules.requantisation import doubling_high_multiply, saturate
from tvm_tiny.schedules.row_intrinsic import RowIntrinsic


def int8_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    cost = 5 * rows * linear.weights.size
    yield MatrixKernel("int8", "int8", linear.weights.size, cost, 2, lambda: _pack(linear), lambda: _intrinsic(linear))


def _pack(linear: Linear) -> np.ndarray:
    words = np.stack([linear.folded_bias(), linear.requantisation.multipliers, linear.requantisation.shifts], 1)
    return np.concatenate([words.astype("<i4").view(np.int8), linear.weights], 1).reshape(-1)


def _intrinsic(linear: Linear) -> RowIntrinsic:
    depth, outputs, stride = linear.depth, linear.outputs, linear.depth + 12
    zero_point, low, high = linear.requantisation.zero_point, linear.requantisation.low, linear.requantisation.high

    @T.prim_func
    def row(
        x: T.Buffer((depth,), "int8"),
        packed: T.Buffer((outputs * stride,), "int8"),
        y: T.Buffer((outputs,), "int8"),
        scratch: T.Buffer((depth,), "int8"),
    ) -> None:
        for k in range(depth):
            scratch[k] = x[k]
        for n in range(outputs):
            total: T.int32 = read_int32(packed, n * stride)
            for k in range(depth):
                total += T.Cast("int32", scratch[k]) * T.Cast("int32", packed[n * stride + 12 + k])
            shift: T.int32 = read_int32(packed, n * stride + 8)
            total = doubling_high_multiply(total << T.max(shift, 0), read_int32(packed, n * stride + 4))
            shift = T.max(-shift, 0)
            total = (total + (((1 << shift) + (total >> 31)) >> 1)) >> shift
            y[n] = saturate(total + zero_point, low, high)

    return RowIntrinsic("dense_int8", row)
