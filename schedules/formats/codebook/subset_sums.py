"""Codebooks times one row, with no decoding: sum the activations that share a centroid, by table.

A table holds the sums of all 256 subsets of eight activations, each taken plus 128. The low bits of eight indices
select one subset, their high bits another, and the AND of the two a third; with the sum of all, these give the four
sums that the centroids multiply. A chunk of the depth, up to eight tables, is applied to every output before the next.

    biases      a word an output
    words       of the requantisation: a pair an output, or one pair if shared
    centroids   [groups, outputs, 4], or [4] if shared
    planes      for each chunk, tile of outputs, table and output: a byte of low bits, then a byte of high bits
    slack       on Helium, room for a last tile's loads to overrun
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, requantise
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up

from . import dsp_subset_sums as dsp
from . import helium_subset_sums as helium
from .codebooks import BLOCK, Codebooks
from .panels import COPIERS
from .portable_costs import portable_cost
from .sum_tables import ENTRIES, finishing, load_sum, starting, store_sum, table_entry, tabulation

_BODIES = {Isa.DSP: dsp, Isa.HELIUM: helium}
_CALLS_COST = 20  # for a chunk
_LONGEST_CHUNKS = (64, 32)  # for speed, then for size


def subset_sum_kernels(codebooks: Codebooks, linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    if SubsetSums.cannot_overflow(linear):
        requantiser = Requantiser.plan(linear.requantisation, core)
        plans = [SubsetSums(codebooks, linear, requantiser, longest) for longest in _LONGEST_CHUNKS]
        for plan in {plan.chunk: plan for plan in plans}.values():
            yield plan.kernel("subset sums", rows, core)


@dataclass(frozen=True, eq=False)
class SubsetSums:
    codebooks: Codebooks
    linear: Linear
    requantiser: Requantiser
    longest: int  # of a chunk
    _SUMMED = "subsets"

    @staticmethod
    def cannot_overflow(linear: Linear) -> bool:
        return bool(linear.sum_bounds().max() < 2**29)  # the offset of 128 makes partial sums larger

    def kernel(self, method: str, rows: int, core: Core) -> MatrixKernel:
        form, nbytes = self.codebooks.description, self.codebooks.nbytes
        cost = rows * self.row_cost(core)
        return MatrixKernel(
            f"codebook by {method}", form, nbytes, cost, 1, self.pack, self.intrinsic, weight=self.weight
        )

    @property
    def chunk(self) -> int:
        if self.codebooks.groups == 1:
            return min(self.longest, self.codebooks.group)
        return next(size for size in range(self.longest, 0, -BLOCK) if self.codebooks.group % size == 0)

    @property
    def _body(self) -> ModuleType | None:
        return _BODIES.get(self.requantiser.isa)

    @property
    def _tile(self) -> int:
        return self._body.TILE if self._body else 1

    @property
    def _tables_at(self) -> int:
        """In scratch, which starts with the sums. Helium stores a whole tile of those."""
        return 2 * round_up(self.linear.outputs, self._tile if self._body is helium else 1)

    @property
    def _scratch_size(self) -> int:
        return self._tables_at + self.chunk // 8 * ENTRIES

    @functools.cached_property
    def _sections(self) -> list[np.ndarray]:
        codebooks, words = self.codebooks, self.requantiser.words
        indices = np.pad(codebooks.indices, ((0, 0), (0, -self.linear.depth % 8)))
        planes = np.stack([np.packbits(indices >> bit & 1, axis=1, bitorder="little") for bit in range(2)], axis=2)
        sections = [
            self.linear.folded_bias(128).astype("<i4"),
            (words[:1] if self.requantiser.is_shared else words).astype("<i4"),
            self._pack_centroids(
                codebooks.centroids[0, 0] if codebooks.is_shared else codebooks.centroids.swapaxes(0, 1)
            ),
            *(
                tile.swapaxes(0, 1)
                for chunk in np.split(planes, range(self.chunk // 8, planes.shape[1], self.chunk // 8), axis=1)
                for tile in np.split(chunk, range(self._tile, len(chunk), self._tile))
            ),
            np.zeros(32 * (self._body is helium), np.int8),
        ]
        return [np.frombuffer(section.tobytes(), np.int8) for section in sections]

    def pack(self) -> np.ndarray:
        return np.concatenate(self._sections)

    def _pack_centroids(self, centroids: np.ndarray) -> np.ndarray:
        return centroids

    def _place(self, n: ir.Expr, table: ir.Expr, tables: ir.Expr | int) -> ir.Expr:
        """Of an output's low bits in a chunk."""
        outputs, tile = self.linear.outputs, self._tile
        first = n // tile * tile
        return 2 * (first * tables + table * (tirx.min(outputs - first, tile) if outputs % tile else tile) + n % tile)

    def _centroid(self, stream: ir.Var, at: ir.Expr, low: ir.Expr, high: ir.Expr) -> ir.Expr:
        return tirx.Cast("int32", stream[at + low + 2 * high])

    def row_cost(self, core: Core) -> Estimate:
        outputs, depth, body = self.linear.outputs, self.linear.depth, self._body
        (chunks, rest), tables, calls = divmod(depth, self.chunk), ceil_div(depth, 8), ceil_div(depth, self.chunk)
        cost = _CALLS_COST * calls + chunks * self._chunk_cost(self.chunk // 8, core)
        cost += self._chunk_cost(ceil_div(rest, 8), core) if rest else 0
        if not body:
            return cost + tables * portable_cost("table", core) + outputs * portable_cost("output", core)
        ends = COPIERS[core.isa](4 * outputs).cost(core) + body.finish(outputs, self.requantiser).cost(core)
        return cost + ends + calls * body.tabulate(tables / calls).cost(core)

    def _chunk_cost(self, tables: int, core: Core) -> Estimate:
        if assembly := self._accumulation_body(tables):
            return assembly.cost(core)
        look_up, chunk = (portable_cost(f"{self._SUMMED} of a {part}", core) for part in ("table", "chunk"))
        return self.linear.outputs * (tables * look_up + chunk)

    def _accumulation_body(self, tables: int) -> Assembly | None:
        return self._body.accumulate(self.linear.outputs, tables, self.codebooks.is_shared) if self._body else None

    def intrinsic(self) -> RowIntrinsic:
        by_tables = self._by_tables()
        return RowIntrinsic("dense_codebook", self._definition(), tile=lambda _: by_tables)

    @property
    def _starts(self) -> list[int]:
        """Of the words, the centroids and the planes, and then the size of all."""
        ends = np.cumsum([section.size for section in self._sections]).tolist()
        return [*ends[:3], ends[-1]]

    def weight(self, packed: ir.Var, n: ir.Expr, k: ir.Expr) -> ir.Expr:
        outputs, depth, chunk = self.linear.outputs, self.linear.depth, self.chunk
        _, centroids_at, planes_at, _ = self._starts
        first = k // chunk * chunk
        at = (
            planes_at + first // 4 * outputs + self._place(n, k % chunk // 8, (tirx.min(depth - first, chunk) + 7) // 8)
        )
        low, high = (read_uint8(packed, at + plane) >> k % 8 & 1 for plane in range(2))
        codebook = 0 if self.codebooks.is_shared else k // self.codebooks.group * outputs + n
        return self._centroid(packed, centroids_at + 4 * codebook, low, high)

    def _definition(self) -> tirx.PrimFunc:
        """What the tables compute, a weight at a time."""
        outputs, depth, requantiser, weight = self.linear.outputs, self.linear.depth, self.requantiser, self.weight
        words_at, _, _, size = self._starts
        stride = 0 if requantiser.is_shared else 8

        @T.prim_func
        def row(
            x: T.Buffer((depth,), "int8"),
            packed: T.Buffer((size,), "int8"),
            y: T.Buffer((outputs,), "int8"),
            scratch: T.Buffer((self._scratch_size,), "uint16"),
        ) -> None:
            for n in range(outputs):
                total: T.int32 = read_int32(packed, 4 * n)
                for k in range(depth):
                    total += (T.Cast("int32", x[k]) + 128) * weight(packed, n, k)
                store_sum(scratch, n, total)
            for n in range(outputs):
                first: T.int32 = read_int32(packed, words_at + n * stride)
                requantise(
                    requantiser, y, n, load_sum(scratch, n), first, read_int32(packed, words_at + n * stride + 4)
                )

        return row

    def _by_tables(self) -> tirx.PrimFunc:
        outputs, depth, chunk, group = self.linear.outputs, self.linear.depth, self.chunk, self.codebooks.group
        words_at, centroids_at, planes_at, size = self._starts
        chunks, rest = divmod(depth, chunk)
        tables_at, last_at, body, requantiser = self._tables_at, chunks * chunk, self._body, self.requantiser
        start = starting(outputs, COPIERS[requantiser.isa](4 * outputs) if body else None)
        tabulate = tabulation(body.tabulate() if body else None)
        finish = finishing(outputs, requantiser, body.finish(outputs, requantiser) if body else None)
        accumulate = self._accumulate(chunk // 8) if chunks else None
        accumulate_last = self._accumulate(ceil_div(rest, 8)) if rest else None

        @T.inline
        def apply(kernel: Microkernel, packed: ir.Var, scratch: ir.Var, first: ir.Expr | int) -> None:
            centroids = T.meta_var(centroids_at + first // group * 4 * outputs)
            kernel(packed[planes_at + first // 4 * outputs], packed[centroids], scratch[0])

        @T.prim_func
        def row(
            x: T.Buffer((depth,), "int8"),
            packed: T.Buffer((size,), "int8"),
            y: T.Buffer((outputs,), "int8"),
            scratch: T.Buffer((self._scratch_size,), "uint16"),
        ) -> None:
            start(packed[0], scratch[0])
            if chunks > 0:
                for index in range(chunks):
                    tabulate(x[index * chunk], scratch[tables_at], chunk // 8)
                    apply(accumulate, packed, scratch, index * chunk)
            if rest >= 8:
                tabulate(x[last_at], scratch[tables_at], rest // 8)
            if rest % 8 > 0:
                filled = T.alloc_local((8,), "int8")
                for i in range(8):
                    filled[i] = T.if_then_else(i < rest % 8, x[depth - rest % 8 + i], T.int8(-128))
                tabulate(filled[0], scratch[tables_at + rest // 8 * ENTRIES], 1)
            if rest > 0:
                apply(accumulate_last, packed, scratch, last_at)
            finish(scratch[0], packed[words_at], y[0])

        return row

    def _accumulate(self, tables: int) -> Microkernel:
        outputs, is_shared, place = self.linear.outputs, self.codebooks.is_shared, self._place
        entry = functools.partial(table_entry, self._tables_at)

        def centroid(centroids: ir.Var, n: ir.Expr, index: int) -> ir.Expr:
            return tirx.Cast("int32", centroids[index if is_shared else 4 * n + index])

        @T.prim_func
        def accumulate(
            planes: T.Buffer((outputs * tables * 2,), "int8"),
            centroids: T.Buffer((4 if is_shared else 4 * outputs,), "int8"),
            scratch: T.Buffer((self._scratch_size,), "uint16"),
        ) -> None:
            everything: T.int32 = 0
            for table in T.unroll(tables):
                everything += entry(scratch, table, ENTRIES - 1)
            for n in range(outputs):
                low: T.int32 = 0
                high: T.int32 = 0
                both: T.int32 = 0
                for table in T.unroll(tables):
                    low_bits: T.int32 = read_uint8(planes, place(n, table, tables))
                    high_bits: T.int32 = read_uint8(planes, place(n, table, tables) + 1)
                    low += entry(scratch, table, low_bits)
                    high += entry(scratch, table, high_bits)
                    both += entry(scratch, table, low_bits & high_bits)
                total: T.int32 = load_sum(scratch, n) + (everything - low - high + both) * centroid(centroids, n, 0)
                total += (low - both) * centroid(centroids, n, 1) + (high - both) * centroid(centroids, n, 2)
                store_sum(scratch, n, total + both * centroid(centroids, n, 3))

        return Microkernel("accumulate_subsets", accumulate, self._accumulation_body(tables))
