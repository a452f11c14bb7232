"""The register-tiled matrix product under every float dense layer, convolution and attention."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

# A tile's sums and operands must fit 32 float registers, and its pointers the integer ones.
_MOST_SUMS, _MOST_OPERANDS = 20, 9

LOAD_COSTS = {"float32": 1, "float16": 3}  # instructions to bring a stored value into a float register


def pointer(dtype: str = "float32") -> Any:
    """The type of a microkernel's buffer whose length only the caller knows."""
    return T.Buffer((2**28,), dtype)


def buffer_for(constant: np.ndarray) -> Any:
    return T.Buffer(constant.shape, constant.dtype.name)


def unused(dtype: str) -> np.ndarray:
    """Stands for a constant that a kernel takes but does not read. A model holds one copy."""
    return np.zeros(1, dtype)


def tile_count(extent: Any, size: int) -> Any:
    return tirx.truncdiv(extent + (size - 1), size) if isinstance(extent, ir.Expr) else ceil_div(extent, size)


def tile_start(index: ir.Expr, extent: Any, size: int) -> ir.Expr:
    """The last tile overlaps the one before it, so that leftovers need no code of their own."""
    return index * size if isinstance(extent, int) and extent % size == 0 else tirx.min(index * size, extent - size)


def tile_shapes(rows: int, columns: int) -> list[tuple[int, int]]:
    """Those that fit the registers and a result of this shape."""
    return [
        (r, c)
        for r in range(1, min(rows, _MOST_OPERANDS) + 1)
        for c in range(1, min(columns, _MOST_SUMS // r, _MOST_OPERANDS - r) + 1)
    ]


@dataclass(frozen=True)
class Finish:
    """What turns a sum into an output: clip(sum * gain + bias, low, high).

    The constant `affine` holds each output's gain and then its bias, as far as the layer has them.
    """

    has_gain: bool = False
    has_bias: bool = False
    low: float = -math.inf
    high: float = math.inf

    @property
    def terms(self) -> int:
        return self.has_gain + self.has_bias

    @property
    def cost(self) -> int:
        """Instructions an output, with clearing its sum and storing it."""
        return 3 + self.terms + 3 * (math.isfinite(self.low) + math.isfinite(self.high))

    def gain(self, affine: ir.Var, output: ir.Expr) -> ir.Expr:
        return affine[output * self.terms] if self.has_gain else T.float32(1)

    def bias(self, affine: ir.Var, output: ir.Expr) -> ir.Expr:
        return affine[output * self.terms + int(self.has_gain)] if self.has_bias else T.float32(0)

    def apply(self, total: ir.Expr, gain: ir.Expr, bias: ir.Expr) -> ir.Expr:
        """The limits are first operands, so that a NaN passes through."""
        total = total * gain if self.has_gain else total
        total = total + bias if self.has_bias else total
        total = T.max(T.float32(self.low), total) if self.low > -math.inf else total
        return T.min(T.float32(self.high), total) if self.high < math.inf else total


@dataclass(frozen=True)
class Tile:
    """y[row, column] = finish(sum over k of x[row, k] * w[column, k]), for `columns` columns and `rows` rows at a time.

    Every sum starts at zero and runs in the order of k, so that the tile's shape does not change the result.
    """

    rows: int
    columns: int
    x_strides: tuple[int, int]  # in elements
    w_strides: tuple[int, int]
    y_strides: tuple[int, int]
    finish: Finish = Finish()
    w_dtype: str = "float32"

    def cost(self, count: int, depth: float) -> float:
        """Of one call."""
        sums, operands = self.rows * self.columns, self.rows + self.columns * LOAD_COSTS[self.w_dtype]
        return 30 + tile_count(count, self.rows) * (depth * (2 * sums + operands + 2) + sums * self.finish.cost + 20)

    @functools.cache  # noqa: B019
    def microkernel(self) -> Microkernel:
        """(x, w, affine, y, count, depth), for a count of at least `rows` rows."""
        rows, columns, finish, dtype = self.rows, self.columns, self.finish, self.w_dtype
        (x_row, x_step), (w_column, w_step), (y_row, y_column) = self.x_strides, self.w_strides, self.y_strides

        @T.prim_func
        def product(
            x: pointer(), w: pointer(dtype), affine: pointer(), y: pointer(), count: T.int32, depth: T.int32
        ) -> None:
            totals = T.alloc_local((rows, columns), "float32")
            for tile in range(tile_count(count, rows)):
                first: T.int32 = tile_start(tile, count, rows)
                for r in T.unroll(rows):
                    for c in T.unroll(columns):
                        totals[r, c] = T.float32(0)
                for k in range(depth):
                    for c in T.unroll(columns):
                        weight: T.float32 = T.Cast("float32", w[c * w_column + k * w_step])
                        for r in T.unroll(rows):
                            totals[r, c] += x[(first + r) * x_row + k * x_step] * weight
                for c in T.unroll(columns):
                    gain: T.float32 = finish.gain(affine, c)
                    bias: T.float32 = finish.bias(affine, c)
                    for r in T.unroll(rows):
                        y[(first + r) * y_row + c * y_column] = finish.apply(totals[r, c], gain, bias)

        return Microkernel(f"float_product_{rows}x{columns}", product)
