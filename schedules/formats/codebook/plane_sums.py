"""Subset sums for codebooks in which each bit of an index adds its own amount, as in any symmetric one.

A weight is then least + low * p + high * q, so two look-ups serve eight weights, and their sums can share a register.
A chunk is up to 16 tables, whose sums still fit signed halfwords. The stream is that of `subset_sums`, but in
place of four centroids it has p, least, q and a spare byte, where p and q are unsigned.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_uint8

from . import dsp_plane_sums as dsp
from .codebooks import Codebooks
from .subset_sums import SubsetSums
from .sum_tables import ENTRIES, load_sum, store_sum, table_entry

_SHAPES = ((128, 3), (32, 1))  # the longest chunk and the copies of a table's code: for speed, then for size


def plane_sum_kernels(codebooks: Codebooks, linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    least, second, third, greatest = np.moveaxis(codebooks.centroids.astype(np.int16), 2, 0)
    is_additive = (least + greatest == second + third) | (greatest == least)  # the latter if there are under four
    if is_additive.all() and core.isa is not Isa.HELIUM and SubsetSums.cannot_overflow(linear):
        requantiser = Requantiser.plan(linear.requantisation, core)
        for longest, copies in _SHAPES:
            yield _PlaneSums(codebooks, linear, requantiser, longest, copies).kernel("plane sums", rows, core)


@dataclass(frozen=True, eq=False)
class _PlaneSums(SubsetSums):
    copies: int  # of a table's code
    _SUMMED = "planes"

    @property
    def _tile(self) -> int:
        return dsp.TILE if self._body else 1

    def _pack_centroids(self, centroids: np.ndarray) -> np.ndarray:
        least, second, third, _ = np.moveaxis(centroids.astype(np.int16), -1, 0)
        return np.stack([second - least, least, third - least, np.zeros_like(least)], -1).astype(np.uint8)

    def _centroid(self, stream: ir.Var, at: ir.Expr, low: ir.Expr, high: ir.Expr) -> ir.Expr:
        return _weighed(stream, at, 1, low, high)

    def _accumulation_body(self, tables: int) -> Assembly | None:
        copies = self.copies if tables == self.chunk // 8 else 1
        return dsp.accumulate(self.linear.outputs, tables, self.codebooks.is_shared, copies) if self._body else None

    def _accumulate(self, tables: int) -> Microkernel:
        outputs, is_shared, place = self.linear.outputs, self.codebooks.is_shared, self._place
        entry = functools.partial(table_entry, self._tables_at)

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

        return Microkernel("accumulate_planes", accumulate, self._accumulation_body(tables))


def _weighed(stream: ir.Var, at: ir.Expr | int, everything: ir.Expr | int, low: ir.Expr, high: ir.Expr) -> ir.Expr:
    least = tirx.Cast("int32", stream[at + 1])
    return least * everything + read_uint8(stream, at) * low + read_uint8(stream, at + 2) * high
