"""The register-tiled matrix product under every float dense layer, convolution and attention."""

import functools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import fpu, helium
from .walk import Operand, W, X
from .work import work

# A tile's sums and operands must fit 32 float registers, and its pointers the integer ones.
_MOST_SUMS, _MOST_OPERANDS = 20, 9

MOST_ROWS = _MOST_OPERANDS - 1
_BODIES = {Isa.DSP: fpu, Isa.HELIUM: helium}  # all such cores have an FPU
_USUAL_TILES, _USUAL_DEPTH = 2, 63  # for which a body is ordered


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


def multiply_add(core: Core, total: ir.Expr, a: ir.Expr, b: ir.Expr) -> ir.Expr:
    """Fused wherever the tile's assembly is, so that a layer's candidates agree."""
    if core.isa is Isa.HELIUM:
        return tirx.call_intrin("float32", "tirx.fma", a, b, total)
    return total + a * b


def tile_shapes(core: Core, rows: int, columns: int) -> list[tuple[int, int]]:
    """Those that fit the registers and a result of this shape."""
    if core.isa is Isa.HELIUM:
        rows, columns = min(rows, helium.LANES), min(columns, helium.LANES)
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
    def operations(self) -> list[str]:
        """The instruction that applies each term."""
        return ["vmul"] * self.has_gain + ["vadd"] * self.has_bias

    def cost(self, core: Core) -> Cost:
        """Of an output in C, with clearing its sum and storing it."""
        limits = math.isfinite(self.low) + math.isfinite(self.high)
        return work(core, 3 + limits, adds=self.has_bias, multiplies=self.has_gain, comparisons=limits)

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

    core: Core
    rows: int
    columns: int
    x_strides: tuple[int, int]  # in elements
    w_strides: tuple[int, int]
    y_strides: tuple[int, int]
    finish: Finish = Finish()
    w_dtype: str = "float32"
    depth: int | None = None  # if every call has the same

    @property
    def has_halves(self) -> bool:
        return self.w_dtype == "float16"

    @property
    def operands(self) -> tuple[Operand, Operand]:
        (x_row, x_step), (w_column, w_step), size = self.x_strides, self.w_strides, 2 if self.has_halves else 4
        x = Operand(X, self.rows, 4 * x_row, 4 * x_step)
        return x, Operand(W, self.columns, size * w_column, size * w_step, self.has_halves)

    @property
    def _body(self) -> ModuleType | None:
        """Assembly reads halves a word at a time, and so needs an even depth."""
        return None if self.has_halves and (self.depth or 1) % 2 else self.core.body(_BODIES)

    def rough_cycles(self, count: float, depth: float) -> float:
        """Enough to choose a shape by, without ordering any assembly."""
        if self._body is None:
            return self.cost(count, depth).cycles
        step = self._body.rough_cycles(self)
        return 30 + tile_count(count, self.rows) * (25 + step * (depth + 2))

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    def cost(self, count: float, depth: float) -> Cost:
        """Of one call."""
        core, sums = self.core, self.rows * self.columns
        if self._body:
            return self._body.body(self, count, depth).cost(core)
        halves = self.columns * self.has_halves
        step = work(core, self.rows + self.columns, trips=1, adds=sums, multiplies=sums, waits=2 / sums, halves=halves)
        each = depth * step + sums * self.finish.cost(core) + work(core, 15, trips=1)
        return work(core, 30) + tile_count(count, self.rows) * each

    @functools.cache  # noqa: B019
    def microkernel(self) -> Microkernel:
        """(x, w, affine, y, count, depth), for a count of at least `rows` rows."""
        core, rows, columns, finish, dtype = self.core, self.rows, self.columns, self.finish, self.w_dtype
        fixed_depth = self.depth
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
                for k in range(depth if fixed_depth is None else fixed_depth):
                    for c in T.unroll(columns):
                        weight: T.float32 = T.Cast("float32", w[c * w_column + k * w_step])
                        for r in T.unroll(rows):
                            value = T.meta_var(x[(first + r) * x_row + k * x_step])
                            totals[r, c] = multiply_add(core, totals[r, c], value, weight)
                for c in T.unroll(columns):
                    gain: T.float32 = finish.gain(affine, c)
                    bias: T.float32 = finish.bias(affine, c)
                    for r in T.unroll(rows):
                        y[(first + r) * y_row + c * y_column] = finish.apply(totals[r, c], gain, bias)

        assembly = self._body.body(self, _USUAL_TILES * rows, self.depth or _USUAL_DEPTH) if self._body else None
        return Microkernel(f"float_product_{rows}x{columns}", product, assembly)
