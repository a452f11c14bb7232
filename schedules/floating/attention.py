"""Fused attention in float, a few queries at a time, so that no matrix of scores ever exists."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.attention.mask import Mask, MaskReader, common_band
from tvm_tiny.schedules.attention.view import Index, Parameters, View
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .softmax import exponentials, exponentials_cost
from .tile import MOST_ROWS, Finish, Tile, tile_count, tile_shapes, tile_start
from .work import work

# A key that the mask lowers to _HIDDEN has no weight beside one that it leaves above _VISIBLE: no score is that large.
_HIDDEN, _VISIBLE = -5e8, -1e8
_LARGEST_BLOCK = 5


@dataclass(frozen=True, eq=False)
class FloatAttention(Operator):
    """For each head, softmax(late_gain * mask(gain * queries @ keys.T)) @ values.

    A block of queries skips the keys that the mask hides from all of it at either end.
    """

    rows: int
    keys: int
    depth: int
    width: int
    inputs: tuple[tuple[int, str], ...]  # the size and type of each tensor that a view refers to
    views: tuple[View, ...]  # of the queries, keys and values
    result: View
    gain: float
    mask: Mask
    late_gain: float
    is_guarded: bool  # a row of probabilities that would be NaN, as when all keys are masked by -inf, is zero
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        widest = max(columns for _, columns in tile_shapes(core, 1, min(self.rows, _LARGEST_BLOCK)))
        fastest = min(range(1, widest + 1), key=lambda block: self._rough_cycles(core, block))
        for block in dict.fromkeys((fastest, 1)):
            scoring, mixing = self._tiles(core, block)
            build, cost = functools.partial(self._build, scoring, mixing), self._cost(scoring, mixing)
            yield Candidate(f"attention float {block}x{scoring.rows}", cost, build, build_prefix=build)

    @property
    def reach(self) -> float:
        """A key that the mask lowers by this much is skipped."""
        return -_HIDDEN / self.late_gain

    @property
    def fewest_keys(self) -> int:
        """So many may be read, whatever the mask says."""
        return min(self.keys, MOST_ROWS)

    def _tiles(self, core: Core, block: int) -> tuple[Tile, Tile]:
        """For keys times queries, and for the values' columns times the weights. A tile's columns are queries."""
        queries, keys, values, result = ((view.row_stride, view.column_stride) for view in (*self.views, self.result))
        sizes = [rows for rows, columns in tile_shapes(core, max(self.keys, self.width), block) if columns == block]
        scorings = [
            Tile(core, size, block, keys, queries, (1, self.keys), depth=self.depth)
            for size in sizes
            if size <= self.keys
        ]
        mixings = [
            Tile(core, size, block, values[::-1], (self.keys, 1), result[::-1], Finish(has_gain=True))
            for size in sizes
            if size <= self.width
        ]
        spans = self._spans(block)
        return (
            min(scorings, key=lambda tile: sum(tile.rough_cycles(span, self.depth) for span in spans)),
            min(mixings, key=lambda tile: tile.rough_cycles(self.width, self.keys)),
        )

    def _spans(self, block: int) -> list[int]:
        """The number of keys for each block, as if only the band masked any."""
        low, high = common_band(self.mask, self.rows, self.keys)
        firsts = range(0, self.rows, block)
        return [max(min(first + block + high, self.keys) - max(first + low, 0), 1) for first in firsts]

    def _rough_cycles(self, core: Core, block: int) -> float:
        scoring, mixing = self._tiles(core, block)
        return sum(
            scoring.rough_cycles(span, self.depth)
            + block * self._weighing_cost(core, span).cycles
            + mixing.rough_cycles(self.width, span)
            for span in self._spans(block)
        )

    def _weighing_cost(self, core: Core, span: float) -> Cost:
        """Of turning a query's scores into weights."""
        terms = len(self.mask)
        return exponentials_cost(core, span) + span * work(
            core, 6 * terms, trips=bool(terms), adds=terms, multiplies=bool(terms)
        )

    def _cost(self, scoring: Tile, mixing: Tile) -> Cost:
        """Every block is taken to have the mean number of keys, and of tiles."""
        block, spans = scoring.columns, self._spans(scoring.columns)
        span, tiles = sum(spans) / len(spans), sum(tile_count(each, scoring.rows) for each in spans) / len(spans)
        scores = scoring.cost(math.ceil(tiles) * scoring.rows, self.depth) * (tiles / math.ceil(tiles))
        each = scores + block * self._weighing_cost(scoring.core, span) + mixing.cost(self.width, span) + 40
        return len(self.result.starts) * len(spans) * each

    def _build(self, scoring: Tile, mixing: Tile, needed: ir.Expr | None = None) -> Kernel:
        heads, query_count, key_count, depth, width = (
            len(self.result.starts),
            self.rows,
            self.keys,
            self.depth,
            self.width,
        )
        parameters = Parameters(self.inputs)
        output = tirx.decl_buffer((heads * query_count * width,), "float32", "y")
        result = parameters.matrices(self.result, output)
        queries, keys, values = (parameters.matrices(view) for view in self.views)
        reader = MaskReader(self.mask, query_count, key_count, parameters)
        is_masked, is_guarded, gain, late_gain = bool(self.mask), self.is_guarded, self.gain, self.late_gain
        score, mix, block, fewest_keys = scoring.microkernel(), mixing.microkernel(), scoring.columns, scoring.rows
        exponentiate = exponentials(late_gain if is_masked else gain * late_gain)
        distinct_rows = block if reader.varies else 1
        steps = tile_count(query_count, block) if needed is None else tirx.truncdiv(needed + (block - 1), block)

        @T.prim_func
        def layer() -> None:
            scores = T.alloc_buffer((block * key_count,), "float32")
            factors = T.alloc_local((block,), "float32")
            span = T.alloc_local((2,), "int32")
            for head, step in T.grid(heads, steps):
                first: T.int32 = tile_start(step, query_count, block)
                start: T.int32 = 0
                count: T.int32 = key_count
                if is_masked:
                    span[0] = key_count
                    span[1] = 0
                    for row in range(distinct_rows):
                        widen_span(reader, late_gain, key_count, head, first + row, span)
                    start = T.min(span[0], key_count - fewest_keys)
                    count = T.max(span[1] - start, fewest_keys)
                score(keys.at(head, start), queries.at(head, first), scores[0], scores[0], count, depth)
                for row in range(block):
                    at = T.meta_var(row * key_count)
                    if is_masked:
                        for n in range(count):
                            scores[at + n] = reader.applied(
                                scores[at + n] * T.float32(gain), head, first + row, start + n
                            )
                    exponentiate(scores[at], scores[at], factors[row], count)
                    if is_guarded and T.isnan(factors[row]):
                        factors[row] = T.float32(1)
                        for n in range(count):
                            scores[at + n] = T.float32(0)
                    factors[row] = T.float32(1) / factors[row]
                mix(values.at(head, start), scores[0], factors[0], result.at(head, first), width, count)

        function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, output], layer.body)
        return Kernel(function, tuple(parameters.constants.values()))


@T.inline
def widen_span(reader: MaskReader, late_gain: float, keys: int, head: Index, query: Index, span: ir.Var) -> None:
    """Make [span[0], span[1]) hold the keys that matter to the query. All do if the mask leaves it none."""
    start: T.int32 = 0
    end: T.int32 = keys
    while start < keys - 1 and reader.applied(T.float32(0), head, query, start) <= T.float32(_HIDDEN / late_gain):
        start += 1
    if reader.applied(T.float32(0), head, query, start) > T.float32(_VISIBLE / late_gain):
        while reader.applied(T.float32(0), head, query, end - 1) <= T.float32(_HIDDEN / late_gain):
            end -= 1
    else:
        start = 0
    span[0] = T.min(span[0], start)
    span[1] = T.max(span[1], end)
