"""The four microkernels of attention, in portable form.

Keys are named by a list, so that masked ones cost nothing. The list is padded to a multiple of KEY_GRANULE with
keys that may be read, and a row of logits has room for KEY_GRANULE more, which assembly may overwrite.
"""

import functools
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply, saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.sizes import round_up

from .mask import MASKED
from .view import Index

KEY_GRANULE = 16
EMPTY_ROW = MASKED // 2  # the least that counts as a row's greatest logit, so that a row of MASKED sums to zero
ANY_SIZE = (2**30,)  # a microkernel's buffer is a pointer


@dataclass(frozen=True)
class Geometry:
    """What the microkernels are specialised to. Scales and zero points are arguments, so that layers share them."""

    keys: int
    depth: int  # of a query and a key
    width: int  # of a value
    key_stride: int
    value_stride: int
    output_stride: int
    product_shift: int
    exponent_shift: int
    table_bits: int

    @property
    def padded_keys(self) -> int:
        return round_up(self.keys, KEY_GRANULE)

    @property
    def logit_stride(self) -> int:
        return self.padded_keys + KEY_GRANULE


def wide(value: ir.Expr) -> ir.Expr:
    return tirx.Cast("int32", value)


def shifted(value: ir.Expr, left: int) -> ir.Expr:
    return value << left if left > 0 else value >> -left if left else value


@functools.cache
def products(geometry: Geometry) -> tirx.PrimFunc:
    """Two rows of logits: (query - zero point) . key for each listed key.

    `is_new` says that the keys have changed since the last call, for assembly that keeps their sums in the scratch.
    """
    depth, stride = geometry.depth, geometry.key_stride

    @T.prim_func
    def definition(
        upper: T.Buffer(ANY_SIZE, "int8"),
        lower: T.Buffer(ANY_SIZE, "int8"),
        keys: T.Buffer(ANY_SIZE, "int8"),
        listed: T.Buffer(ANY_SIZE, "uint16"),
        count: T.int32,
        zero_point: T.int32,
        logits: T.Buffer(ANY_SIZE, "int32"),
        scratch: T.Buffer(ANY_SIZE, "int16"),
        is_new: T.int32,
    ) -> None:
        for k in range(depth):
            scratch[2 * k] = T.Cast("int16", wide(upper[k]) - zero_point)
            scratch[2 * k + 1] = T.Cast("int16", wide(lower[k]) - zero_point)
        for pair in range((count + 1) >> 1):
            left: T.int32 = wide(listed[2 * pair]) * stride
            right: T.int32 = wide(listed[2 * pair + 1]) * stride
            sums = T.alloc_local((4,), "int32")
            for i in T.unroll(4):
                sums[i] = 0
            for k in range(depth):
                for row in T.unroll(2):
                    sums[2 * row] += wide(scratch[2 * k + row]) * wide(keys[left + k])
                    sums[2 * row + 1] += wide(scratch[2 * k + row]) * wide(keys[right + k])
            for i in T.unroll(4):
                logits[i // 2 * geometry.logit_stride + 2 * pair + i % 2] = shifted(sums[i], geometry.product_shift)

    return definition


@functools.cache
def exponentials(geometry: Geometry) -> tirx.PrimFunc:
    """Replaces a row of logits by their exponentials, and gives the sum."""
    left, bits = geometry.exponent_shift, geometry.table_bits

    @T.prim_func
    def definition(
        logits: T.Buffer(ANY_SIZE, "int32"),
        count: T.int32,
        table: T.Buffer(ANY_SIZE, "int32"),
        multiplier: T.int32,
        total: T.Buffer(ANY_SIZE, "int32"),
    ) -> None:
        greatest: T.int32 = EMPTY_ROW
        for n in range(count):
            greatest = T.max(greatest, logits[n])
        running: T.int32 = 0
        for n in range(count):
            behind: T.int32 = logits[n] - greatest
            if left > 0:
                behind = T.max(behind, -(2 ** (31 - left))) << left
            exponent: T.int32 = T.max(doubling_high_multiply(behind, multiplier), -31 << bits)
            logits[n] = table[exponent & (2**bits - 1)] >> -(exponent >> bits)
            running += logits[n]
        total[0] = running

    return definition


@functools.cache
def weigh() -> tirx.PrimFunc:
    """From exponentials, which assembly may overwrite, to a query's record: here its weights, as int16.

    `offset` becomes what `mix` must add to each sum. The values are for records that hold part of those sums.
    """

    @T.prim_func
    def definition(
        scratch: T.Buffer(ANY_SIZE, "int32"),
        count: T.int32,
        multiplier: T.int32,
        record: T.Buffer(ANY_SIZE, "int16"),
        offset: T.Buffer(ANY_SIZE, "int32"),
        zero_point: T.int32,
        values: T.Buffer(ANY_SIZE, "int8"),
        listed: T.Buffer(ANY_SIZE, "uint16"),
    ) -> None:
        total: T.int32 = 0
        for n in range(count):
            weight: T.int32 = doubling_high_multiply(scratch[n], multiplier)
            record[n] = T.Cast("int16", weight)
            total += weight
        offset[0] = -zero_point * total

    return definition


def normalised(total: ir.Expr, factors: ir.Var, row: Index, zero_point: ir.Expr) -> ir.Expr:
    """`factors` holds an offset and a multiplier for each row."""
    return saturate(doubling_high_multiply(total + factors[2 * row], factors[2 * row + 1]) + zero_point)


@functools.cache
def mix(geometry: Geometry) -> tirx.PrimFunc:
    """The results of a block of queries, from their records. Assembly may use two rows of logits as scratch."""
    tile, record_size = 3, geometry.padded_keys
    whole, rest = divmod(geometry.width, tile)

    @T.prim_func
    def definition(
        records: T.Buffer(ANY_SIZE, "int16"),
        factors: T.Buffer(ANY_SIZE, "int32"),
        rows: T.int32,
        count: T.int32,
        values: T.Buffer(ANY_SIZE, "int8"),
        listed: T.Buffer(ANY_SIZE, "uint16"),
        y: T.Buffer(ANY_SIZE, "int8"),
        zero_point: T.int32,
        scratch: T.Buffer(ANY_SIZE, "int32"),
    ) -> None:
        @T.inline
        def mix_tile(upper: Index, lower: Index, first: Index, columns: int) -> None:
            sums = T.alloc_local((2 * columns,), "int32")
            for i in T.unroll(2 * columns):
                sums[i] = 0
            for n in range(count):
                at: T.int32 = wide(listed[n]) * geometry.value_stride + first
                for c in T.unroll(columns):
                    sums[c] += wide(records[upper * record_size + n]) * wide(values[at + c])
                    sums[columns + c] += wide(records[lower * record_size + n]) * wide(values[at + c])
            for c in T.unroll(columns):
                y[upper * geometry.output_stride + first + c] = normalised(sums[c], factors, upper, zero_point)
                y[lower * geometry.output_stride + first + c] = normalised(
                    sums[columns + c], factors, lower, zero_point
                )

        for pair in range((rows + 1) >> 1):
            second: T.int32 = T.min(2 * pair + 1, rows - 1)
            for group in range(whole):
                mix_tile(2 * pair, second, group * tile, tile)
            if rest > 0:
                mix_tile(2 * pair, second, whole * tile, rest)

    return definition
