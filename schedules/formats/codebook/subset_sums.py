"""Codebooks times one row, with no decoding: sum the activations that share a centroid, by table.

A table holds the sums of all 256 subsets of eight activations, each taken plus 128. The low bits of eight indices
select one subset, their high bits another, and the AND of the two a third; with the sum of all, these give the four
sums that the centroids multiply. A chunk of the depth, up to four tables, is applied to every output before the next.

    biases      a word an output
    words       of the requantisation: a pair an output, or one pair if shared
    centroids   [groups, outputs, 4], or [4] if shared
    planes      for each chunk, each output and each table: a byte of low bits, then a byte of high bits

Scratch holds each output's sum as two halfwords, then the tables.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, requantise
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import dsp_subset_sums as dsp
from .codebooks import Codebooks

ENTRIES = 256
# Instructions of the portable kernels: to make a table, to use one for an output, and for an output's chunk and end.
_TABLE_COST, _LOOKUP_COST, _CHUNK_COST, _OUTPUT_COST = 1600, 15, 38, 30
_BIAS_COST = 6


def subset_sum_kernels(codebooks: Codebooks, linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    if SubsetSums.cannot_overflow(linear):
        requantiser = Requantiser.plan(linear.requantisation, core)
        for copies in (4, 1) if core.isa is Isa.DSP else (1,):
            yield SubsetSums(codebooks, linear, requantiser, copies).kernel("subset sums", rows, core)


@dataclass(frozen=True, eq=False)
class SubsetSums:
    codebooks: Codebooks
    linear: Linear
    requantiser: Requantiser
    copies: int  # of the inner loop's code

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
    def _has_assembly(self) -> bool:
        return self.requantiser.isa is Isa.DSP

    @property
    def _chunk(self) -> int:
        return 32 if self.codebooks.group % 32 == 0 or self.codebooks.groups == 1 else 16

    @property
    def _scratch_size(self) -> int:
        return 2 * self.linear.outputs + self._chunk // 8 * ENTRIES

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
            *map(
                self._pack_chunk, np.split(planes, range(self._chunk // 8, planes.shape[1], self._chunk // 8), axis=1)
            ),
        ]
        return [np.frombuffer(section.tobytes(), np.int8) for section in sections]

    def pack(self) -> np.ndarray:
        return np.concatenate(self._sections)

    def _pack_centroids(self, centroids: np.ndarray) -> np.ndarray:
        return centroids

    def _pack_chunk(self, planes: np.ndarray) -> np.ndarray:
        """From [outputs, tables, 2]."""
        return planes

    def _place(self, n: ir.Expr, table: ir.Expr, tables: ir.Expr | int) -> ir.Expr:
        """Of an output's low bits in a chunk."""
        return 2 * (n * tables + table)

    def _centroid(self, stream: ir.Var, at: ir.Expr, low: ir.Expr, high: ir.Expr) -> ir.Expr:
        return tirx.Cast("int32", stream[at + low + 2 * high])

    def row_cost(self, core: Core) -> Estimate:
        outputs, (chunks, rest) = self.linear.outputs, divmod(self.linear.depth, self._chunk)
        table: Estimate
        end: Estimate
        table, end = float(_TABLE_COST), float(outputs * _OUTPUT_COST)
        if self._has_assembly:
            table, end = dsp.tabulate().cost(core), dsp.finish(outputs, self.requantiser).cost(core)
        whole = self._chunk_cost(self._chunk // 8, self.copies, core)
        last = self._chunk_cost(ceil_div(rest, 8), 1, core) if rest else 0
        return ceil_div(self.linear.depth, 8) * table + chunks * whole + last + outputs * _BIAS_COST + end

    def _chunk_cost(self, tables: int, copies: int, core: Core) -> Estimate:
        if self._has_assembly:
            return dsp.accumulate(self.linear.outputs, tables, False, copies).cost(core)
        return self.linear.outputs * (tables * _LOOKUP_COST + _CHUNK_COST)

    def intrinsic(self) -> RowIntrinsic:
        by_tables = self._by_tables()
        return RowIntrinsic("dense_codebook", self._definition(), tile=lambda _: by_tables)

    @property
    def _starts(self) -> list[int]:
        """Of the words, the centroids and the planes, and then the size of all."""
        ends = np.cumsum([section.size for section in self._sections]).tolist()
        return [*ends[:3], ends[-1]]

    def weight(self, packed: ir.Var, n: ir.Expr, k: ir.Expr) -> ir.Expr:
        outputs, depth, chunk = self.linear.outputs, self.linear.depth, self._chunk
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
        outputs, depth, chunk, group = self.linear.outputs, self.linear.depth, self._chunk, self.codebooks.group
        words_at, centroids_at, planes_at, size = self._starts
        chunks, rest = divmod(depth, chunk)
        tables_at, last_at = 2 * outputs, chunks * chunk
        tabulate, finish = self._tabulate(), self._finish()
        accumulate = self._accumulate(chunk // 8, self.copies) if chunks else None
        accumulate_last = self._accumulate(ceil_div(rest, 8), 1) if rest else None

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
            for n in range(outputs):
                store_sum(scratch, n, read_int32(packed, 4 * n))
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

    def _tabulate(self) -> Microkernel:
        @T.prim_func
        def tabulate(x: T.Buffer((128,), "int8"), tables: T.Buffer((16, ENTRIES), "uint16"), count: T.int32) -> None:
            for table in range(count):
                tables[table, 0] = T.uint16(0)
                for bit in range(8):
                    value: T.int32 = T.Cast("int32", x[8 * table + bit]) + 128
                    for low in range(1 << bit):
                        tables[table, (1 << bit) + low] = T.Cast("uint16", T.Cast("int32", tables[table, low]) + value)

        return Microkernel("tabulate_subsets", tabulate, dsp.tabulate() if self._has_assembly else None)

    def _accumulate(self, tables: int, copies: int) -> Microkernel:
        outputs, is_shared = self.linear.outputs, self.codebooks.is_shared

        def entry(scratch: ir.Var, table: ir.Expr, subset: ir.Expr | int) -> ir.Expr:
            return tirx.Cast("int32", scratch[2 * outputs + table * ENTRIES + subset])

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
                    low_bits: T.int32 = read_uint8(planes, 2 * (n * tables + table))
                    high_bits: T.int32 = read_uint8(planes, 2 * (n * tables + table) + 1)
                    low += entry(scratch, table, low_bits)
                    high += entry(scratch, table, high_bits)
                    both += entry(scratch, table, low_bits & high_bits)
                total: T.int32 = load_sum(scratch, n) + (everything - low - high + both) * centroid(centroids, n, 0)
                total += (low - both) * centroid(centroids, n, 1) + (high - both) * centroid(centroids, n, 2)
                store_sum(scratch, n, total + both * centroid(centroids, n, 3))

        assembly = dsp.accumulate(outputs, tables, is_shared, copies) if self._has_assembly else None
        return Microkernel("accumulate_subsets", accumulate, assembly)

    def _finish(self) -> Microkernel:
        outputs, requantiser = self.linear.outputs, self.requantiser
        stride = 0 if requantiser.is_shared else 8

        @T.prim_func
        def finish(
            sums: T.Buffer((2 * outputs,), "uint16"),
            words: T.Buffer((max(stride * outputs, 8),), "int8"),
            y: T.Buffer((outputs,), "int8"),
        ) -> None:
            for n in range(outputs):
                first: T.int32 = read_int32(words, n * stride)
                requantise(requantiser, y, n, load_sum(sums, n), first, read_int32(words, n * stride + 4))

        return Microkernel("requantise_sums", finish, dsp.finish(outputs, requantiser) if self._has_assembly else None)


def load_sum(sums: ir.Var, n: ir.Expr) -> ir.Expr:
    return tirx.Cast("int32", sums[2 * n]) | tirx.Cast("int32", sums[2 * n + 1]) << 16


@T.inline
def store_sum(sums: ir.Var, n: ir.Expr, value: ir.Expr) -> None:
    word: T.int32 = value
    sums[2 * n] = T.Cast("uint16", word)
    sums[2 * n + 1] = T.Cast("uint16", word >> 16)
