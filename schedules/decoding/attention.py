"""One position's attention over an int8 cache, with the arithmetic of `schedules.attention` to the bit."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.attention import dsp as dsp_attention
from tvm_tiny.schedules.attention import helium as helium_attention
from tvm_tiny.schedules.attention import kernels as portable
from tvm_tiny.schedules.attention import thumb as thumb_attention
from tvm_tiny.schedules.attention.cost import row_cost
from tvm_tiny.schedules.attention.kernels import ANY_SIZE, Geometry, shifted, wide
from tvm_tiny.schedules.attention.mask import MASKED, MaskReader
from tvm_tiny.schedules.attention.numerics import Numerics, Softmax, choose_numerics
from tvm_tiny.schedules.attention.rows import RowScaler, ScoreRounder
from tvm_tiny.schedules.attention.variant import Workload
from tvm_tiny.schedules.attention.view import Matrices, Parameters, View
from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply, high_multiply_by_halves, saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium, thumb
from .cache import GRANULE, Cache
from .product import product_cost, product_kernel
from .tiles import ROWS

_HEAD_COST, _COLUMN_COST, _DEPTH_COST, _KEY_COST = 52, 17, 4, 18  # instructions


@dataclass(frozen=True, eq=False)
class CachedHeads:
    """(source of the queries, keys, values, position) -> [heads, width]. The position's own key is in the cache."""

    keys: Cache
    values: Cache
    source_size: int
    queries: View  # each head's columns are contiguous
    groups: np.ndarray  # int32 [heads]: which head of the cache each reads
    window: int | None

    @property
    def heads(self) -> int:
        return len(self.groups)

    @property
    def most_keys(self) -> int:
        return min(self.window or self.keys.context, self.keys.context)

    def parameters(self) -> Parameters:
        caches = [(cache.heads * cache.head_size, cache.dtype) for cache in (self.keys, self.values)]
        return Parameters(((self.source_size, self.keys.dtype), *caches, (1, "int32")))

    def operands(self, parameters: Parameters) -> list[Matrices]:
        """The queries, keys and values. Only a float cache has rows."""
        views = [View(1 + i, self.groups * x.head_size, x.columns, 1) for i, x in enumerate((self.keys, self.values))]
        return [parameters.matrices(view) for view in (self.queries, *views)]

    def first_seen(self, position: ir.Expr) -> ir.Expr | int:
        return tirx.max(position + 1 - self.window, 0) if self.window else 0


@dataclass(frozen=True, eq=False)
class CachedAttention(Operator):
    """Its cost follows the position. The estimate is for a full context."""

    heads: CachedHeads
    quantisations: tuple[Quantisation, ...]  # of the queries, keys and values
    output: Quantisation
    softmax: Softmax

    def numerics(self) -> Numerics | None:
        """None if the operator cannot be right for its scales."""
        keys = self.heads.keys
        return choose_numerics(self.softmax, keys.context, keys.columns, self.quantisations, self.output)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        heads, numerics, count = self.heads, self.numerics(), self.heads.most_keys
        assert numerics
        width, length = heads.values.columns, round_up(count, GRANULE)
        cost = product_cost(core, heads.keys.tiles(core.isa), ceil_div(count, ROWS))
        cost += product_cost(core, heads.values.tiles(core.isa), ceil_div(width, ROWS), length)
        for kernel in (_exponentials(core, numerics, count), _weigh(core.assembly_isa, length)):
            cost += kernel.assembly.cost(core) if kernel.assembly else count * _KEY_COST
        cost += (
            row_cost(self.softmax, count, core)
            + _HEAD_COST
            + _COLUMN_COST * width * (1 + core.baseline / 2)
            + _DEPTH_COST * heads.keys.columns
        )
        yield Candidate(f"cached_attention {core.isa.value}", heads.heads * cost, functools.partial(self._build, core))

    def _build(self, core: Core) -> Kernel:
        isa, most_keys = core.isa, self.heads.most_keys
        heads, numerics, softmax = self.heads, self.numerics(), self.softmax
        assert numerics
        depth, width, padded_depth = heads.keys.columns, heads.values.columns, heads.keys.shape[2]
        query_zero, key_zero, value_zero = (quantisation.zero_point for quantisation in self.quantisations)
        output_zero, value_tiles = self.output.zero_point, heads.values.tiles(isa)
        # A window may start anywhere in a granule.
        span = min(heads.most_keys + 2 * GRANULE, heads.values.shape[1])
        parameters = heads.parameters()
        (queries, keys, values), position = heads.operands(parameters), parameters.inputs[3]
        y = tirx.decl_buffer((heads.heads * width,), "int8", "y")
        table = parameters.constant("exponentials", numerics.table)
        rounder = ScoreRounder(softmax, numerics, MaskReader((), 1, 1, parameters), parameters)
        scaler = RowScaler(softmax, numerics, parameters)
        score = product_kernel(heads.keys.tiles(isa), ceil_div(most_keys, ROWS))
        mix = product_kernel(value_tiles, ceil_div(width, ROWS), round_up(most_keys, GRANULE))
        exponentiate, weigh = (
            _exponentials(core, numerics, most_keys),
            _weigh(core.assembly_isa, round_up(most_keys, GRANULE)),
        )
        high_multiply = high_multiply_by_halves if core.baseline else doubling_high_multiply
        logit_count = max(_geometry(span).logit_stride, heads.values.shape[2])

        @T.prim_func
        def layer() -> None:
            vector = T.alloc_buffer((max(padded_depth, span),), "int16")  # a query, and then its weights
            logits = T.alloc_buffer((logit_count,), "int32")  # and then the sums of the values
            multipliers = T.alloc_local((2,), "int32")
            total = T.alloc_local((1,), "int32")
            seen: T.int32 = heads.first_seen(position[0])
            first: T.int32 = seen & -GRANULE
            count: T.int32 = position[0] + 1 - first
            length: T.int32 = count + GRANULE - 1 & -GRANULE
            for head in range(heads.heads):
                for index in range(depth // ROWS):
                    for lane in T.unroll(ROWS):
                        k = T.meta_var(index * ROWS + lane)
                        vector[k] = T.Cast("int16", wide(queries.at(head, 0, k)) - query_zero)
                for k in range(depth // ROWS * ROWS, depth):
                    vector[k] = T.Cast("int16", wide(queries.at(head, 0, k)) - query_zero)
                for k in range(depth, padded_depth):
                    vector[k] = T.int16(0)
                score(vector[0], keys.at(head, 0, first * padded_depth), logits[0], count + ROWS - 1 >> 2, 0)
                if numerics.product_shift != 0:
                    for n in range(count):
                        logits[n] = shifted(logits[n], numerics.product_shift)
                if numerics.needs_true_scores:
                    offset: T.int32 = 0
                    for k in range(depth):
                        offset -= wide(vector[k])
                    offset = shifted(offset * key_zero, numerics.product_shift)
                    for n in range(count):
                        logits[n] = rounder.logit(logits[n] + offset, head, 0, n)
                if heads.window is not None:
                    for n in range(seen - first):
                        logits[n] = MASKED
                exponentiate(logits[0], count, table[0], numerics.exponent_multiplier, total[0])
                scaler.scale(total[0], logits, 0, count, multipliers)
                for n in T.unroll(GRANULE - 1):
                    logits[count + n] = 0
                weigh(logits[0], vector[0], length, multipliers[0], total[0])
                mix(vector[0], values.at(head, 0, first * ROWS), logits[0], ceil_div(width, ROWS), length)
                shift: T.int32 = total[0] * value_zero
                multiplier: T.int32 = multipliers[1]
                for c in range(width):
                    y[head * width + c] = saturate(high_multiply(logits[c] - shift, multiplier) + output_zero)

        function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, y], layer.body)
        return Kernel(function, tuple(parameters.constants.values()))


def _geometry(keys: int, exponent_shift: int = 0, table_bits: int = 0) -> Geometry:
    return Geometry(keys, ROWS, ROWS, ROWS, ROWS, ROWS, 0, exponent_shift, table_bits)


def _exponentials(core: Core, numerics: Numerics, keys: int) -> Microkernel:
    """Whole-sequence attention's, which depends on nothing else of its geometry."""
    geometry, isa = _geometry(GRANULE, numerics.exponent_shift, numerics.table_bits), core.assembly_isa
    if isa is Isa.PORTABLE:
        return Microkernel("attention_exponentials", portable.exponentials(geometry))
    simd = {Isa.DSP: dsp_attention.exponentials_kernel, Isa.HELIUM: helium_attention.exponentials_kernel}
    return simd.get(isa, functools.partial(thumb_attention.exponentials_kernel, isa))(geometry, Workload.of_row(keys))


@functools.cache
def _weigh(isa: Isa, keys: int) -> Microkernel:
    """From a multiple of four exponentials to their weights, and the sum of those."""

    @T.prim_func
    def definition(
        exponentials: T.Buffer(ANY_SIZE, "int32"),
        weights: T.Buffer(ANY_SIZE, "int16"),
        count: T.int32,
        multiplier: T.int32,
        total: T.Buffer(ANY_SIZE, "int32"),
    ) -> None:
        running: T.int32 = 0
        for n in range(count):
            weight: T.int32 = doubling_high_multiply(exponentials[n], multiplier)
            weights[n] = T.Cast("int16", weight)
            running += weight
        total[0] = running

    body = {Isa.DSP: dsp.weigh, Isa.HELIUM: helium.weigh}.get(isa, functools.partial(thumb.weigh, isa))
    return Microkernel("cached_weights", definition, None if isa is Isa.PORTABLE else body(keys))
