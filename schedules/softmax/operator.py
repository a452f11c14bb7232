"""Softmax along rows, by a table of exponentials."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp.streaming import blocks_for
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium
from .reciprocal import EXPONENTIAL_BITS, Reciprocal

_FACTOR_BITS = 31
_PRODUCT_SHIFT = 2 * _FACTOR_BITS - EXPONENTIAL_BITS


@dataclass(frozen=True)
class Softmax(Operator):
    """[rows, width] -> [rows, width]. The input's zero point cancels."""

    rows: int
    width: int
    input_scale: float  # positive
    output: Quantisation

    @property
    def is_accurate(self) -> bool:
        """Whether the table's rounding, summed over a row or magnified by the output's scale, stays below a step."""
        return self.width <= 2**18 and self.output.scale >= 2**-22

    def candidates(self, core: Core) -> Iterator[Candidate]:
        rows, width = self.rows, self.width
        arguments = (Reciprocal.of(1 / self.output.scale), self.output.zero_point, width)
        if core.isa is Isa.HELIUM:
            body = functools.partial(helium.softmax, *arguments)
            yield Candidate("softmax helium", body(rows).cost(core), functools.partial(self._with_table, body))
        elif core.isa is Isa.DSP:
            for block in blocks_for(width):
                body = functools.partial(dsp.softmax, block, *arguments)
                yield Candidate(
                    f"softmax dsp x{block}", body(rows).cost(core), functools.partial(self._with_table, body)
                )
        else:
            yield Candidate("softmax", rows * (30 + 32 * width), self._with_table)
        yield Candidate("softmax compact", rows * (30 + 56 * width), self._with_factors)

    def _factors(self) -> np.ndarray:
        """uint64 [2, 16]: exp(-scale * d) for the high and the low four bits of a distance d from the maximum."""
        distances = np.outer([16, 1], np.arange(16))
        return np.rint(np.exp(-self.input_scale * distances) * 2**_FACTOR_BITS).astype(np.uint64)

    def _with_table(self, assembly: Callable[[int], Assembly] | None = None) -> Kernel:
        """The table holds every product of two factors, farthest first, so that it ascends with x."""
        products = np.outer(*self._factors()).reshape(-1)[::-1]
        table = ((products + np.uint64(1 << (_PRODUCT_SHIFT - 1))) >> np.uint64(_PRODUCT_SHIFT)).astype(np.uint32)
        return self._build(table, lambda table, distance: table[255 - distance], assembly)

    def _with_factors(self) -> Kernel:
        """An eighth of the table's size."""

        def exponential(factors: ir.Var, distance: ir.Expr) -> ir.Expr:
            product = tirx.Cast("uint64", factors[distance >> 4]) * tirx.Cast("uint64", factors[16 + (distance & 15)])
            return (product + tirx.const(1 << (_PRODUCT_SHIFT - 1), "uint64")) >> _PRODUCT_SHIFT

        return self._build(self._factors().astype(np.uint32).reshape(-1), exponential, None)

    def _build(
        self,
        constants: np.ndarray,
        exponential: Callable[[ir.Var, ir.Expr], ir.Expr],
        assembly: Callable[[int], Assembly] | None,
    ) -> Kernel:
        width, entries, zero_point = self.width, constants.size, self.output.zero_point
        division = Reciprocal.of(1 / self.output.scale)

        @T.prim_func
        def row(
            x: T.Buffer((width,), "int8"), table: T.Buffer((entries,), "uint32"), y: T.Buffer((width,), "int8")
        ) -> None:
            peak: T.int32 = -128
            for i in range(width):
                peak = T.max(peak, T.Cast("int32", x[i]))
            total: T.uint64 = T.uint64(0)
            for i in range(width):
                total += T.Cast("uint64", exponential(table, peak - T.Cast("int32", x[i])))
            reciprocal = T.alloc_local((1,), "int32")
            division.compute(total, reciprocal)
            for i in range(width):
                weight: T.int32 = T.Cast("int32", exponential(table, peak - T.Cast("int32", x[i])))
                y[i] = T.Cast("int8", T.min(doubling_high_multiply(weight, reciprocal[0]) + zero_point, 127))

        intrinsic = RowIntrinsic("softmax", row, assembly=assembly)
        return Kernel(intrinsic.schedule(self.rows, self.rows), (constants,), in_place=(0,))
