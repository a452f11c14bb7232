"""Subset sums for codebooks in which each bit of an index adds its own amount, as in any symmetric one.

A weight is then least + low * p + high * q, so two look-ups serve eight weights, and their sums can share a register.
A chunk is up to 16 tables, whose sums still fit signed halfwords. The stream is that of `subset_sums`, but for:

    centroids   p, least, q and a spare byte in place of the four; p and q are unsigned
    planes      for each chunk, each tile of 8 outputs, each table and each output: the low bits, then the high bits
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_uint8

from . import dsp_plane_sums as dsp
from .codebooks import BLOCK, Codebooks
from .dsp_plane_sums import TILE
from .subset_sums import ENTRIES, SubsetSums, load_sum, store_sum

_SHAPES = ((128, 3), (32, 1))  # the longest chunk and the copies of a table's code: for speed, then for size
_LOOKUP_COST, _CHUNK_COST = 11, 26  # as in subset_sums


def plane_sum_kernels(codebooks: Codebooks, linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    least, second, third, greatest = np.moveaxis(codebooks.centroids.astype(np.int16), 2, 0)
    is_additive = (least + greatest == second + third) | (greatest == least)  # the latter if there are under four
    if is_additive.all() and SubsetSums.cannot_overflow(linear):
        requantiser = Requantiser.plan(linear.requantisation, core)
        for longest, copies in _SHAPES:
            yield _PlaneSums(codebooks, linear, requantiser, copies, longest).kernel("plane sums", rows, core)


@dataclass(frozen=True, eq=False)
class _PlaneSums(SubsetSums):
    longest: int

    @property
    def _chunk(self) -> int:
        if self.codebooks.groups == 1:
            return min(self.longest, self.codebooks.group)
        return next(size for size in range(self.longest, 0, -BLOCK) if self.codebooks.group % size == 0)

    def _pack_centroids(self, centroids: np.ndarray) -> np.ndarray:
        least, second, third, _ = np.moveaxis(centroids.astype(np.int16), -1, 0)
        return np.stack([second - least, least, third - least, np.zeros_like(least)], -1).astype(np.uint8)

    def _pack_chunk(self, planes: np.ndarray) -> np.ndarray:
        tiles = np.split(planes, range(TILE, len(planes), TILE))
        return np.concatenate([tile.swapaxes(0, 1).reshape(-1) for tile in tiles])

    def _place(self, n: ir.Expr, table: ir.Expr, tables: ir.Expr | int) -> ir.Expr:
        first = n // TILE * TILE
        return 2 * (first * tables + table * tirx.min(self.linear.outputs - first, TILE) + n % TILE)

    def _centroid(self, stream: ir.Var, at: ir.Expr, low: ir.Expr, high: ir.Expr) -> ir.Expr:
        return _weighed(stream, at, 1, low, high)

    def _chunk_cost(self, tables: int, copies: int, core: Core) -> Estimate:
        if self._has_assembly:
            return dsp.accumulate(self.linear.outputs, tables, False, copies).cost(core)
        return self.linear.outputs * (tables * _LOOKUP_COST + _CHUNK_COST)

    def _accumulate(self, tables: int, copies: int) -> Microkernel:
        outputs, is_shared, place = self.linear.outputs, self.codebooks.is_shared, self._place

        def entry(scratch: ir.Var, table: ir.Expr, subset: ir.Expr | int) -> ir.Expr:
            return tirx.Cast("int32", scratch[2 * outputs + table * ENTRIES + subset])

        @T.prim_func
        def accumulate(
            planes: T.Buffer((outputs * tables * 2,), "int8"),
            centroids: T.Buffer((4 if is_shared else 4 * outputs,), "int8"),
            scratch: T.Buffer((self._scratch_size,), "uint16"),
        ) -> None:
            everything: T.int32 = 0
            for table in range(tables):
                everything += entry(scratch, table, ENTRIES - 1)
            for n in range(outputs):
                low: T.int32 = 0
                high: T.int32 = 0
                for table in range(tables):
                    low += entry(scratch, table, read_uint8(planes, place(n, table, tables)))
                    high += entry(scratch, table, read_uint8(planes, place(n, table, tables) + 1))
                added: T.int32 = _weighed(centroids, 0 if is_shared else 4 * n, everything, low, high)
                store_sum(scratch, n, load_sum(scratch, n) + added)

        assembly = dsp.accumulate(outputs, tables, is_shared, copies) if self._has_assembly else None
        return Microkernel("accumulate_planes", accumulate, assembly)


def _weighed(stream: ir.Var, at: ir.Expr | int, everything: ir.Expr | int, low: ir.Expr, high: ir.Expr) -> ir.Expr:
    least = tirx.Cast("int32", stream[at + 1])
    return least * everything + read_uint8(stream, at) * low + read_uint8(stream, at + 2) * high
