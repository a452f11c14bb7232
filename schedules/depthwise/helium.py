"""Depthwise convolution in Helium assembly, on a plane of int8.

A call lays the channel's taps out in scratch as their cells lie in the plane, with zeros between, so that one VMLADAV
takes all the taps within 16 cells. The sums follow in the scratch, and are requantised eight at a time.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.requantiser import Rounding
from tvm_tiny.schedules.helium.requantisation import needs_spare, rescale
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.footprint import aligned

from . import weights as record
from .filter import Filter
from .plane import Plane
from .weights import Records

_SUMS = ("r0", "r2", "r4", "r6", "r8", "r10")  # VMLADAV accumulates in even registers
_RECORD, _SCRATCH, _CELLS, _Y, _NEXT_SUM, _ROWS_LEFT, _SPARE = "r1", "r3", "r5", "r7", "r9", "r11", "r12"
_TAP_VECTORS = 7  # q1 to q7
_BLOCK_POSITIONS = 320  # beyond this, more scratch for sums gains under 1%
_UNROLLED_VECTORS = 6  # of a gathered line
_HALFWORD = 2**16


def helium_filters(plane: Plane, records: Records, core: Core) -> Iterator[Filter]:
    """Scatters take offsets of 16 bits."""
    image_bytes = aligned(int(plane.tap_cells.max()) + 16 + record.BLOCK_TAPS * records.block_tap_step + 1)
    if max(image_bytes, 8 * records.linear.outputs) > _HALFWORD:
        return
    rows, columns = _block(*(plane.positions[::-1] if plane.transposed else plane.positions))
    gather, block = _gather(plane), (columns, rows) if plane.transposed else (rows, columns)
    words = image_bytes // 4 + 8 * math.ceil(rows * columns / 8)
    for tile in sorted({min(tile, columns) for tile in (len(_SUMS), 2)}):
        asm = _FilterWriter(plane, records, rows, columns, tile, image_bytes).write()
        costs, zeroed = (asm.cost(core), gather.cost(core)), 0 if records.is_sparse else image_bytes // 4
        yield Filter(f"VMLADAV, {tile} at a time", plane, records, block, *costs, asm, gather, words, 15, zeroed)


def _block(height: int, width: int) -> tuple[int, int]:
    """Rows and columns of consecutive pixels of the output. A call costs about as much as five positions."""
    if width > _BLOCK_POSITIONS:
        return 1, math.ceil(width / math.ceil(width / _BLOCK_POSITIONS))
    choices = range(1, min(height, _BLOCK_POSITIONS // width) + 1)
    return min(choices, key=lambda rows: math.ceil(height / rows) * (rows * width + 5)), width


def _gather(plane: Plane) -> Assembly:
    asm, length, step = Assembly(Isa.HELIUM), plane.minor.copied, plane.minor.input_step
    bits = next(bits for bits in (8, 16, 32) if (min(128 // bits, length) - 1) * step < 2**bits)
    lanes = 128 // bits
    asm("push {lr}", "mov r12, #0", f"vidup.u{bits} q1, r12, #1")
    asm.move("r3", step)
    asm(f"vmul.i{bits} q1, q1, r3")
    if length > lanes * _UNROLLED_VECTORS:
        vectors = math.ceil(length / lanes)
        asm.move("r3", length)
        with asm.countdown("r2", plane.major.copied):
            with predicated(asm, "r3", bits, length):
                asm(f"vldrb.u{bits} q0, [r0, q1]", f"vstrb.{bits} q0, [r1], #{lanes}")
                asm.add("r0", "r0", lanes * step)
            asm.add("r0", "r0", plane.major.input_step - vectors * lanes * step)
            asm.add("r1", "r1", plane.pitch - vectors * lanes)
    else:
        suffix = "t" if length < lanes else ""
        if suffix:
            asm(f"movs r3, #{length}", f"vctp.{bits} r3")
        # The last vector overlaps the one before.
        starts = [min(start, max(length - lanes, 0)) for start in range(0, length, lanes)]
        asm("dls lr, r2")
        with asm.countdown("lr", plane.major.copied):
            for start, following in zip(starts, [*starts[1:], None], strict=True):
                asm(*(["vpstt"] if suffix else []), f"vldrb{suffix}.u{bits} q0, [r0, q1]")
                _then_advance(asm, f"vstrb{suffix}.{bits} q0", "r1", (following or plane.pitch) - start)
                asm.add("r0", "r0", (following * step if following else plane.major.input_step) - start * step)
    asm("pop {pc}")
    return asm


def _then_advance(asm: Assembly, access: str, pointer: str, distance: int) -> None:
    if 0 < abs(distance) <= 127:
        asm(f"{access}, [{pointer}], #{distance}")
    else:
        asm(f"{access}, [{pointer}]")
        asm.add(pointer, pointer, distance)


def _vector_starts(cells: Sequence[int]) -> list[int]:
    """The fewest runs of 16 cells that cover these."""
    starts = [0]
    for cell in cells:
        if cell >= starts[-1] + 16:
            starts.append(cell)
    return starts


@dataclass
class _FilterWriter:
    """Tiles run along the output's rows. Where those cross the plane's lines, a tile's positions share loads."""

    plane: Plane
    records: Records
    rows: int
    columns: int
    tile: int
    image_bytes: int

    def __post_init__(self) -> None:
        self.asm = Assembly(Isa.HELIUM)
        self.row_step, self.step = self.plane.position_steps[:: -1 if self.plane.transposed else 1]
        self.starts = _vector_starts(self.plane.tap_cells.ravel().tolist())
        self.holds_taps = len(self.starts) <= _TAP_VECTORS

    def write(self) -> Assembly:
        asm, requantiser, table = self.asm, self.records.requantiser, self.asm.label()
        with asm.function(vectors=len(self.starts) > 3 or needs_spare(requantiser)):
            asm(f"mov {_CELLS}, r0", f"mov {_Y}, r2")
            if self.records.is_sparse:
                self._lay_out_blocks()
            else:
                self._lay_out_taps(table)
            if self.holds_taps:
                self._load_taps(self.starts)
            self._sum()
            self._requantise()
        if not self.records.is_sparse:
            # Lanes after the last tap go to a byte that no vector covers.
            cells = self.plane.tap_cells.ravel()
            offsets = np.pad(cells, (0, -cells.size % 8), constant_values=self.image_bytes - 1).astype("<u2")
            asm(".p2align 2", f"{table}:", *(f".word {word:#010x}" for word in offsets.view("<u4")))
        return asm

    def _lay_out_taps(self, table: str) -> None:
        asm, vectors = self.asm, math.ceil(self.plane.tap_cells.size / 8)
        copies = vectors if vectors <= 2 else 1
        asm(f"adr.w r2, {table}", f"add r0, {_RECORD}, #{record.TAPS}")
        with asm.loop("lr", vectors // copies):
            asm(*["vldrb.u16 q0, [r0], #8", "vldrh.u16 q1, [r2], #16", f"vstrb.16 q0, [{_SCRATCH}, q1]"] * copies)

    def _lay_out_blocks(self) -> None:
        asm = self.asm
        end = asm.label()
        asm("vmov.i8 q0, #0")
        for start in self.starts:
            asm(f"vstrb.8 q0, {self._in_image(start)}")
        asm(f"ldrb r2, [{_RECORD}, #{record.BLOCK_COUNT}]", f"add r0, {_RECORD}, #{record.BLOCKS}")
        asm(f"mov r4, {_SCRATCH}", f"wls lr, r2, {end}")
        with asm.countdown("lr", self.records.mean_blocks):
            asm(f"ldrb r2, [r0], #{record.BLOCK_BYTES}", "add r4, r4, r2")
            for tap, byte in enumerate(record.TAP_BYTES):
                asm(f"ldrb r2, [r0, #{byte - record.BLOCK_BYTES}]")
                asm(f"strb r2, [r4, #{tap * self.records.block_tap_step}]")
        asm.place(end)

    def _in_image(self, cell: int) -> str:
        if cell <= 127:
            return f"[{_SCRATCH}, #{cell}]"
        self.asm.add(_SPARE, _SCRATCH, cell)
        return f"[{_SPARE}]"

    def _load_taps(self, starts: Sequence[int]) -> None:
        for vector, start in enumerate(starts, 1):
            self.asm(f"vldrb.u8 q{vector}, {self._in_image(start)}")

    def _sum(self) -> None:
        asm, (tiles, rest) = self.asm, divmod(self.columns, self.tile)
        asm.add(_NEXT_SUM, _SCRATCH, self.image_bytes)
        with asm.loop("lr" if tiles == 1 else _ROWS_LEFT, self.rows):
            if self.columns == self.tile:
                self._tile(self.tile, self.row_step)
                return
            with asm.loop("lr", tiles):
                self._tile(self.tile, self.tile * self.step)
            to_next_row = self.row_step - (self.columns - rest) * self.step
            if rest:
                self._tile(rest, to_next_row)
            else:
                asm.add(_CELLS, _CELLS, to_next_row)

    def _tile(self, tile: int, advance: int) -> None:
        asm, sums = self.asm, _SUMS[:tile]
        users: dict[tuple[int, int], list[tuple[str, int]]] = defaultdict(list)  # by group of taps, and cell
        for index, start in enumerate(self.starts):
            group, vector = divmod(index, _TAP_VECTORS)
            for position, total in enumerate(sums):
                users[group, position * self.step + start].append((total, vector + 1))
        loads, started = sorted(users), set()
        for (group, cell), following in zip(loads, [*(cell for _, cell in loads[1:]), advance], strict=True):
            if not self.holds_taps and cell == self.starts[group * _TAP_VECTORS]:
                self._load_taps(self.starts[group * _TAP_VECTORS :][:_TAP_VECTORS])
            _then_advance(asm, "vldrb.u8 q0", _CELLS, following - cell)
            for total, vector in users[group, cell]:
                asm(f"vmladav{'a' if total in started else ''}.s8 {total}, q0, q{vector}")
                started.add(total)
        asm(*(f"strd {even}, {odd}, [{_NEXT_SUM}], #8" for even, odd in zip(sums[::2], sums[1::2], strict=False)))
        if tile % 2:
            asm(f"str {sums[-1]}, [{_NEXT_SUM}], #4")

    def _requantise(self) -> None:
        asm, requantiser, y_step = self.asm, self.records.requantiser, self.records.linear.outputs
        bias, first, second, zero_point, offsets = "r4", "r6", "r8", "r10", "q2"
        asm(f"ldr {bias}, [{_RECORD}, #{record.BIAS}]", f"ldr {first}, [{_RECORD}, #{record.WORDS}]")
        asm(f"ldr {second}, [{_RECORD}, #{record.WORDS + 4}]", "movs r0, #0", f"vidup.u16 {offsets}, r0, #1")
        asm.move("r0", y_step)
        asm(f"vmul.i16 {offsets}, {offsets}, r0")
        asm.move(zero_point, requantiser.zero_point)
        asm.add(_NEXT_SUM, _SCRATCH, self.image_bytes)
        if requantiser.rounding is not Rounding.MULTIPLY:
            asm(f"vdup.32 q4, {first}", f"vdup.32 q5, {second}")
            first, second = "q4", "q5"
        if requantiser.clamps:
            for vector, limit in (("q6", requantiser.low), ("q7", requantiser.high)):
                asm(f"vmov.i16 {vector}, #{limit}" if limit >= 0 else f"vmvn.i16 {vector}, #{~limit}")

        def eight_results() -> None:
            """Even positions go to the bottom halves of q0's words, and odd ones to the top."""
            asm(f"vld20.32 {{q0, q1}}, [{_NEXT_SUM}]", f"vld21.32 {{q0, q1}}, [{_NEXT_SUM}]!")
            asm(f"vadd.i32 q0, q0, {bias}", f"vadd.i32 q1, q1, {bias}")
            rescale(asm, requantiser, ("q0", "q1"), (first, second), "q3")
            asm("vqmovnb.s32 q0, q0", "vqmovnt.s32 q0, q1", f"vqadd.s16 q0, q0, {zero_point}")
            asm(*(["vmax.s16 q0, q0, q6", "vmin.s16 q0, q0, q7"] if requantiser.clamps else ["vqmovnb.s16 q0, q0"]))

        whole, rest = divmod(self.rows * self.columns, 8)
        if whole:
            with asm.loop("lr", whole):
                eight_results()
                asm(f"vstrb.16 q0, [{_Y}, {offsets}]")
                asm.add(_Y, _Y, 8 * y_step)
        if rest:
            eight_results()
            asm(f"movs r0, #{rest}", "vctp.16 r0", "vpst", f"vstrbt.16 q0, [{_Y}, {offsets}]")
