"""Sums and means over the rows of a matrix: a sequence's tokens, or an image's pixels."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import fixed_point, saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.mask import Mask, nearest_integer
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp_column_sums as dsp
from . import helium_column_sums as helium

MAX_ROWS = 2**22  # so that a column's sum fits 31 bits
_RUN = 256  # rows whose sum fits int16
_WEIGHT_BITS = 30  # fractional bits of a mask's value, relative to its largest
_BODIES = {Isa.DSP: dsp, Isa.HELIUM: helium}


@dataclass(frozen=True)
class PoolRows(Operator):
    """gain * sum(x) over the rows of x [batch, rows, width]."""

    batch: int
    rows: int
    width: int
    gain: float  # positive
    input: Quantisation
    output: Quantisation

    def candidates(self, core: Core) -> Iterator[Candidate]:
        cost = self.batch * (_sum_cost(self.rows, self.width, core.isa) + 20 * self.width)
        yield Candidate("pool rows", cost, functools.partial(self._build, core.isa))

    def _build(self, isa: Isa) -> Kernel:
        batch, rows, width, sum_columns = self.batch, self.rows, self.width, _sum_columns(self.width, isa)
        start, zero_point = -rows * self.input.zero_point, self.output.zero_point
        # From a factor of 256 on, all but zero saturates.
        multiplier, shift = fixed_point(min(self.gain * self.input.scale / self.output.scale, 256))

        def requantised(total: ir.Expr) -> ir.Expr:
            product = tirx.Cast("int64", total) * tirx.const(multiplier, "int64")
            return saturate(((product + tirx.const(1 << (30 - shift), "int64")) >> (31 - shift)) + zero_point)

        @T.prim_func
        def layer(x: T.Buffer((batch, rows, width), "int8"), y: T.Buffer((batch, width), "int8")) -> None:
            sums = T.alloc_buffer((width,), "int16")
            totals = T.alloc_buffer((width,), "int32")
            for item in range(batch):
                for column in range(width):
                    totals[column] = start
                for run in range(ceil_div(rows, _RUN)):
                    sum_columns(x[item, run * _RUN, 0], sums[0], T.min(rows - run * _RUN, _RUN))
                    for column in range(width):
                        totals[column] += T.Cast("int32", sums[column])
                for column in range(width):
                    y[item, column] = requantised(totals[column])

        return Kernel(layer)


@dataclass(frozen=True)
class PoolMaskedRows(Operator):
    """gain * sum(x * mask) / divisor, for x [batch, rows, width] and a mask [batch, rows].

    Neighbouring rows with the same mask value are summed together, and those with zero are skipped. A mask of
    nothing but zeros gives zero, whatever the divisor.
    """

    pool: PoolRows
    mask: Mask
    divisor: str  # "none"; "mask" for max(sum(mask), floor); "input" for a third input, float32 [batch]
    floor: float = 0.0

    @property
    def is_accurate(self) -> bool:
        """Whether the bits dropped from a column's total are worth less than a quarter of a step."""
        return self._ratio * (1 if self.divisor == "mask" else self.mask.scale) <= 2 ** (self._fraction_bits - 2)

    @property
    def _ratio(self) -> float:
        return self.pool.gain * self.pool.input.scale / self.pool.output.scale

    @property
    def _fraction_bits(self) -> int:
        """Those that a column's total keeps as int32."""
        return 23 - (self.pool.rows - 1).bit_length()

    def candidates(self, core: Core) -> Iterator[Candidate]:
        pool = self.pool
        cost = pool.batch * (_sum_cost(pool.rows, pool.width, core.isa) + 20 * pool.rows + 30 * pool.width)
        yield Candidate("pool masked rows", cost, functools.partial(self._build, core.isa))

    def _build(self, isa: Isa) -> Kernel:
        pool, mask, dropped_bits = self.pool, self.mask, _WEIGHT_BITS - self._fraction_bits
        batch, rows, width, sum_columns = pool.batch, pool.rows, pool.width, _sum_columns(pool.width, isa)
        input_zero_point, output_zero_point = pool.input.zero_point, pool.output.zero_point
        # The mask's scale cancels when it divides by its own sum.
        factor = self._ratio * (1 if self.divisor == "mask" else mask.scale) / 2**self._fraction_bits

        def divided(value: ir.Expr, mask_sum: ir.Expr, given: ir.Expr) -> ir.Expr:
            if self.divisor == "mask":
                return value / tirx.max(mask_sum, tirx.const(max(self.floor / mask.scale, -1e38), "float32"))
            return value / given if self.divisor == "input" else value

        @T.prim_func
        def layer(
            x: T.Buffer((batch, rows, width), "int8"),
            values: T.Buffer((batch, rows), mask.dtype),
            divisors: T.Buffer((batch,), "float32"),
            y: T.Buffer((batch, width), "int8"),
        ) -> None:
            sums = T.alloc_buffer((width,), "int16")
            totals = T.alloc_buffer((width,), "int64")
            for item in range(batch):
                peak: T.float32 = T.float32(0)
                mask_sum: T.float32 = T.float32(0)
                for row in range(rows):
                    value: T.float32 = mask.steps(values[item, row])
                    peak = T.max(T.max(value, T.float32(0) - value), peak)
                    mask_sum += value
                for column in range(width):
                    totals[column] = T.int64(0)
                first: T.int32 = 0
                while first < rows:
                    end: T.int32 = first + 1
                    while end < T.min(first + _RUN, rows) and values[item, end] == values[item, first]:
                        end += 1
                    share: T.float32 = mask.steps(values[item, first])
                    if share != T.float32(0):
                        share = T.max(T.min(share / peak, T.float32(1)), T.float32(-1))  # also rids it of NaN
                        weight: T.int32 = T.Cast("int32", share * T.float32(2**_WEIGHT_BITS))
                        sum_columns(x[item, first, 0], sums[0], end - first)
                        for column in range(width):
                            centred: T.int32 = T.Cast("int32", sums[column]) - (end - first) * input_zero_point
                            totals[column] += T.Cast("int64", centred) * T.Cast("int64", weight)
                    first = end
                if peak > T.float32(0):
                    peak = divided(peak, mask_sum, divisors[item])
                for column in range(width):
                    total: T.float32 = T.Cast("float32", T.Cast("int32", totals[column] >> dropped_bits))
                    y[item, column] = saturate(nearest_integer(total * peak, factor, 256) + output_zero_point)

        x, values, _, y = layer.params
        return Kernel(layer if self.divisor == "input" else tirx.PrimFunc([x, values, y], layer.body))


def _sum_columns(width: int, isa: Isa) -> Microkernel:
    """For 1 to 256 rows."""

    @T.prim_func
    def definition(x: T.Buffer((_RUN, width), "int8"), sums: T.Buffer((width,), "int16"), rows: T.int32) -> None:
        for column in range(width):
            total: T.int32 = 0
            for row in range(rows):
                total += T.Cast("int32", x[row, column])
            sums[column] = T.Cast("int16", total)

    has_body = isa in _BODIES and width >= _BODIES[isa].MIN_WIDTH
    return Microkernel("sum_columns", definition, _BODIES[isa].sum_columns(width) if has_body else None)


def _sum_cost(rows: int, width: int, isa: Isa) -> float:
    has_body = isa in _BODIES and width >= _BODIES[isa].MIN_WIDTH
    return _BODIES[isa].cost(rows, width) if has_body else width * (4 * rows + 6)
