"""The microkernel that applies one channel's taps to a plane, and its portable definition."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import requantise
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .plane import Plane
from .weights import BIAS, BLOCK_BYTES, BLOCK_COUNT, BLOCK_TAPS, BLOCKS, BYTE_LIMIT, TAP_BYTES, TAPS, WORDS, Records

_PORTABLE_TILE = 4
_UNROLLED_TAPS = 7  # of a line of the kernel


@dataclass(frozen=True, eq=False)
class Filter:
    """One way to compute an output channel: (plane, record, y, scratch) for a block of the kernel's positions.

    The first byte of the scratch is the output's zero point.
    """

    name: str
    plane: Plane
    records: Records
    block: tuple[int, int]  # positions a call, along the major and the minor axis
    assembly: Assembly | None = None
    gather_assembly: Assembly | None = None
    scratch_words: int = 0
    overrun: int = 0  # cells that the assembly loads beyond those it needs
    zeroed_words: int = 0  # after the scratch's first, before the first call
    alignment: int = 1  # of records
    untimed: Estimate = 0  # of a call: compiled C, or stalls that the order of the assembly does not show
    gather_untimed: Estimate = 0  # the same, of a channel
    tile: int = 1  # positions whose sums the definition keeps at once

    @property
    def blocks(self) -> tuple[int, int]:
        """The last along each axis overlaps the one before, if need be."""
        lines, length = self.plane.positions
        return ceil_div(lines, self.block[0]), ceil_div(length, self.block[1])

    @property
    def padding(self) -> int:
        """Bytes after each record."""
        return -len(self.records.bodies[0]) % self.alignment

    @property
    def slack(self) -> int:
        """Cells after the plane that may be loaded, to no effect."""
        return self.overrun + (BLOCK_TAPS - 1) * self.records.block_tap_step

    def definition(self) -> tirx.PrimFunc:
        plane, (lines, length), tile = self.plane, self.block, self.tile
        (line_step, step), (tap_line_step, tap_step) = plane.position_steps, plane.tap_steps
        y_line_step, y_step = plane.major.output_step, plane.minor.output_step
        tap_lines, taps = plane.tap_cells.shape
        is_sparse, block_tap_step = self.records.is_sparse, self.records.block_tap_step
        record_bytes = BLOCKS + BLOCK_BYTES * BYTE_LIMIT if is_sparse else TAPS + tap_lines * taps
        cell_count, dtype = plane.reach(self.block) + self.slack, plane.dtype
        y_bytes, words = (lines - 1) * y_line_step + (length - 1) * y_step + 1, max(self.scratch_words, 1)
        requantiser = self.records.requantiser
        unrolled = _unrolled_taps(plane, tile)

        @T.inline
        def accumulate(sums: T.Buffer, cells: T.Buffer, first: T.int32, tap: T.int8) -> None:
            for t in T.unroll(tile):
                sums[t] += T.Cast("int32", cells[first + t * step]) * T.Cast("int32", tap)

        @T.inline
        def add_taps(sums: T.Buffer, cells: T.Buffer, record: T.Buffer, first: T.int32) -> None:
            for i in range(tap_lines):
                for run in range(taps // unrolled):
                    for j in T.unroll(unrolled):
                        k = T.meta_var(run * unrolled + j)
                        accumulate(sums, cells, first + i * tap_line_step + k * tap_step, record[TAPS + i * taps + k])

        @T.inline
        def add_blocks(sums: T.Buffer, cells: T.Buffer, record: T.Buffer, first: T.int32) -> None:
            cell: T.int32 = first
            for index in range(read_uint8(record, BLOCK_COUNT)):
                block = T.meta_var(BLOCKS + index * BLOCK_BYTES)
                cell += read_uint8(record, block)
                accumulate(sums, cells, cell, record[block + TAP_BYTES[0]])
                accumulate(sums, cells, cell + block_tap_step, record[block + TAP_BYTES[1]])
                accumulate(sums, cells, cell + 2 * block_tap_step, record[block + TAP_BYTES[2]])

        add_products = add_blocks if is_sparse else add_taps

        @T.prim_func
        def apply_taps(
            cells: T.Buffer((cell_count,), dtype),
            record: T.Buffer((record_bytes,), "int8"),
            y: T.Buffer((y_bytes,), "int8"),
            scratch: T.Buffer((words,), "int32"),
        ) -> None:
            sums = T.alloc_local((tile,), "int32")
            bias: T.int32 = read_int32(record, BIAS)
            multiplier: T.int32 = read_int32(record, WORDS)
            shift: T.int32 = read_int32(record, WORDS + 4)
            zero_point: T.int32 = T.Cast("int32", T.Cast("int8", scratch[0]))
            for line in range(lines):
                for index in range(ceil_div(length, tile)):
                    position: T.int32 = T.min(index * tile, length - tile)
                    for t in T.unroll(tile):
                        sums[t] = bias
                    add_products(sums, cells, record, line * line_step + position * step)
                    for t in T.unroll(tile):
                        result = T.meta_var(line * y_line_step + (position + t) * y_step)
                        requantise(requantiser, y, result, sums[t], multiplier, shift, zero_point)

        return apply_taps


def _unrolled_taps(plane: Plane, tile: int) -> int:
    taps = plane.minor.sweep.taps
    return taps if tile > 1 and taps <= _UNROLLED_TAPS else 1


def portable_filters(plane: Plane, records: Records, _core: Core) -> Iterator[Filter]:
    lines, length = plane.positions
    gather_cost = 4 * plane.major.copied * (plane.minor.copied + 1)
    for tile in sorted({1, min(length, _PORTABLE_TILE)}):
        taps = BLOCK_TAPS if records.is_sparse else _unrolled_taps(plane, tile)
        turns = records.mean_blocks if records.is_sparse else plane.tap_cells.size / taps
        # A turn of the innermost loop loads each cell once.
        cells = {t * plane.position_steps[1] + k * plane.tap_steps[1] for t in range(tile) for k in range(taps)}
        tile_cost = turns * (taps * (tile + 1) + len(cells) + 3) + 20 * tile + 8
        cost = 30 + lines * math.ceil(length / tile) * tile_cost
        name = f"portable, {tile} at a time"
        yield Filter(name, plane, records, plane.positions, untimed=cost, gather_untimed=gather_cost, tile=tile)
