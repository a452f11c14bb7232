"""Fused attention: softmax(Q K^T) V for a block of queries at a time, so that no matrix of scores ever exists."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.sizes import round_up
from tvm_tiny.schedules.machine.pipelines import PIPELINES
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium, thumb
from .assembly import PANEL
from .cost import head_cost
from .kernels import KEY_GRANULE, Geometry, shifted, wide
from .mask import KeySelector, MaskReader, common_band, mask_views
from .numerics import Numerics, Softmax, choose_numerics
from .rows import RowScaler, ScoreRounder
from .variant import Variant, Workload, portable_variant
from .view import Index, Matrices, Parameters, View

_BLOCK_ROWS = (2, 4, 8, 12, 14, 16, 20, 24, 32)
# Larger blocks transpose the values less often, but past this much scratch they gain only a few per cent.
_SCRATCH_BYTES, _SCRATCH_BYTES_A_KEY = 10_500, 41


@dataclass(frozen=True, eq=False)
class Attention(Operator):
    """For each head, queries [rows, depth], keys [keys, depth] and values [keys, width] -> [rows, width].

    Heads include batches. A row whose keys are all masked by minus infinity gives zero.
    """

    rows: int
    keys: int
    depth: int
    width: int
    inputs: tuple[tuple[int, str], ...]  # the size and type of each tensor that a view refers to
    views: tuple[View, ...]  # of the queries, keys and values
    result: View  # each row is contiguous
    quantisations: tuple[Quantisation, ...]  # of the queries, keys and values
    output: Quantisation
    softmax: Softmax

    @property
    def heads(self) -> int:
        return len(self.result.starts)

    def numerics(self) -> Numerics | None:
        """None if the operator cannot be right for its scales."""
        return choose_numerics(self.softmax, self.keys, self.depth, self.quantisations, self.output)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        numerics = self.numerics()
        assert numerics
        key_stride, value_stride = (view.row_stride for view, _ in self.operands()[1:])
        geometry = Geometry(
            self.keys, self.depth, self.width, key_stride, value_stride, self.result.row_stride,
            numerics.product_shift, numerics.exponent_shift, numerics.table_bits,
        )  # fmt: skip
        copies = sum(6 * shape[0] * shape[1] for _, shape in self.operands() if shape)
        for variant in _variants(geometry, core):
            for block in sorted({min(block, round_up(self.rows, 2)) for block in _BLOCK_ROWS}):
                work = self._workload(block)
                scratch = 2 * (block * (variant.record_size + 4) + variant.product_scratch) + 10 * geometry.logit_stride
                shares_work = variant.transposes or (variant.sums_keys and work.keys_vary)
                if block > 2 and (not shares_work or scratch > max(_SCRATCH_BYTES, _SCRATCH_BYTES_A_KEY * self.keys)):
                    break
                build = functools.partial(_build, self, numerics, geometry, variant, work, block)
                cost = self.heads * (head_cost(variant, geometry, self.softmax, work, core) + copies)
                yield Candidate(f"attention {variant.name}, {block} rows", cost, build, build_prefix=build)

    def operands(self) -> list[tuple[View, tuple[int, int] | None]]:
        """The views that the microkernels get. One whose rows are not contiguous is of a copy with the given shape."""
        shapes = [(self.rows, self.depth), (self.keys, self.depth), (self.keys, self.width)]
        return [
            (view, None)
            if view.column_stride == 1 or shape[1] == 1
            else (View(0, np.zeros(1, np.int32), shape[1], 1), shape)
            for view, shape in zip(self.views, shapes, strict=True)
        ]

    def _workload(self, block: int) -> Workload:
        mask = () if self.softmax.masked_rounding else self.softmax.mask
        low, high = band = common_band(mask, self.rows, self.keys)
        spans = [(first, min(first + block, self.rows)) for first in range(0, self.rows, block)]
        blocks = tuple((end - first, max(min(end + high, self.keys) - max(first + low, 0), 1)) for first, end in spans)
        return Workload(blocks, band != (1 - self.rows, self.keys - 1) or any(x.row_stride for x in mask_views(mask)))


def _variants(geometry: Geometry, core: Core) -> list[Variant]:
    isa = core.assembly_isa
    if geometry.width < PANEL or isa is Isa.PORTABLE or (isa is Isa.DSP and not dsp.supports(geometry)):
        return [portable_variant(geometry)]
    if isa is Isa.DSP:
        return [dsp.variant(geometry, unroll, PIPELINES[core.pipeline].splits_loads) for unroll in (8, 4, 2)]
    return [helium.variant(geometry) if isa is Isa.HELIUM else thumb.variant(isa, geometry)]


@T.inline
def _copy_head(source: Matrices, head: Index, copy: ir.Var, shape: tuple[int, int]) -> None:
    for row, column in T.grid(*shape):
        copy[row * shape[1] + column] = source.at(head, row, column)


def _build(
    attention: Attention, numerics: Numerics, geometry: Geometry, variant: Variant, work: Workload, block: int,
    needed: ir.Expr | None = None,
) -> Kernel:  # fmt: skip
    kernels = variant.kernels(work)
    softmax, query_count, key_count = attention.softmax, attention.rows, attention.keys
    query_zero, key_zero, value_zero = (quantisation.zero_point for quantisation in attention.quantisations)
    parameters = Parameters(attention.inputs)
    output = tirx.decl_buffer((attention.heads * query_count * attention.width,), "int8", "y")
    result = parameters.matrices(attention.result, output)
    sources, operands = [parameters.matrices(view) for view in attention.views], attention.operands()
    table = parameters.constant("exponentials", numerics.table)
    reader = MaskReader(softmax.mask, query_count, key_count, parameters)
    rounder, scaler = ScoreRounder(softmax, numerics, reader, parameters), RowScaler(softmax, numerics, parameters)
    # A rounding after the mask may saturate, and so give masked keys a weight.
    skips_keys = bool(softmax.mask) and not softmax.masked_rounding
    selector = KeySelector(reader, key_count, numerics.reach, numerics.unit)
    end = query_count if needed is None else needed

    def operand(index: int) -> Matrices:
        view, shape = operands[index]
        return Matrices(T.alloc_buffer((shape[0] * shape[1],), "int8"), view) if shape else sources[index]

    @T.prim_func
    def layer() -> None:
        listed = T.alloc_buffer((geometry.padded_keys + variant.list_room,), "uint16")
        logits = T.alloc_buffer((2 * geometry.logit_stride,), "int32")
        product_scratch = T.alloc_buffer((variant.product_scratch,), "int16")
        records = T.alloc_buffer((block * variant.record_size,), "int16")
        factors = T.alloc_buffer((2 * block,), "int32")
        tops = T.alloc_buffer((block if skips_keys else 1,), "float32")
        state = T.alloc_local((2,), "int32")  # the number of listed keys, and how to mask them
        multipliers = T.alloc_local((2,), "int32")
        total = T.alloc_local((1,), "int32")
        queries = T.meta_var(operand(0))
        keys = T.meta_var(operand(1))
        values = T.meta_var(operand(2))

        @T.inline
        def list_keys(head: Index, first: Index, rows: Index) -> None:
            if skips_keys:
                selector.select(head, first, rows if reader.varies else 1, listed, tops, state)
            else:
                state[0] = key_count
                for n in range(key_count):
                    listed[n] = T.Cast("uint16", n)
            for n in range(-state[0] & KEY_GRANULE - 1):
                listed[state[0] + n] = listed[0]

        @T.inline
        def weigh_row(head: Index, query: Index, row: Index, at: Index) -> None:
            if numerics.needs_true_scores:
                offset: T.int32 = query_zero * attention.depth
                for k in range(attention.depth):
                    offset -= wide(queries.at(head, query, k))
                offset = shifted(offset * key_zero, numerics.product_shift)
                for n in range(state[0]):
                    logits[at + n] = rounder.logit(logits[at + n] + offset, head, query, n)
            if skips_keys:
                selector.apply(head, query, row, logits, at, listed, tops, state)
            kernels.exponentials(logits[at], state[0], table[0], numerics.exponent_multiplier, total[0])
            scaler.scale(total[0], logits, at, state[0], multipliers)
            factors[2 * row + 1] = multipliers[1]
            kernels.weigh(
                logits[at], state[0], multipliers[0], records[row * variant.record_size], factors[2 * row],
                value_zero, values.at(head, 0), listed[0],
            )  # fmt: skip

        for head in range(attention.heads):
            if operands[0][1] is not None:
                _copy_head(sources[0], head, queries.buffer, operands[0][1])
            if operands[1][1] is not None:
                _copy_head(sources[1], head, keys.buffer, operands[1][1])
            if operands[2][1] is not None:
                _copy_head(sources[2], head, values.buffer, operands[2][1])
            first: T.int32 = 0
            while first < end:
                rows: T.int32 = T.min(end - first, block)
                is_new: T.int32 = 0
                if first == 0 or work.keys_vary:
                    list_keys(head, first, rows)
                    is_new = 1
                for row in range(rows):
                    if row % 2 == 0:
                        kernels.products(
                            queries.at(head, first + row), queries.at(head, first + T.min(row + 1, rows - 1)),
                            keys.at(head, 0), listed[0], state[0], query_zero, logits[0], product_scratch[0], is_new,
                        )  # fmt: skip
                        is_new = 0
                    weigh_row(head, first + row, row, row % 2 * geometry.logit_stride)
                kernels.mix(
                    records[0], factors[0], rows, state[0], values.at(head, 0), listed[0], result.at(head, first),
                    attention.output.zero_point, logits[0],
                )  # fmt: skip
                first += block

    function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, output], layer.body)
    return Kernel(function, tuple(parameters.constants.values()), _overwritable(attention))


def _overwritable(attention: Attention) -> tuple[int, ...]:
    """A block's results may replace its queries, if they have the same places and nothing else is stored there."""
    queries, keys, values = attention.views
    is_alone = isinstance(queries.source, int) and queries.source not in (keys.source, values.source)
    fits = attention.depth == attention.width and queries.has_places_of(attention.result)
    return (int(queries.source),) if is_alone and fits else ()
