"""Depthwise convolution in DSP assembly, on a plane of int16."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.dsp.streaming import unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list

from . import weights as record
from .dsp_products import multiply_block, multiply_tile
from .filter import Filter
from .plane import Plane
from .products import CELLS, TAPS
from .scalar_gather import scalar_gather
from .weights import Records

_REGISTERS = (*(f"r{number}" for number in range(2, 13)), "lr")  # besides the two pointers
_TILES = (6, 4, 2)
_UNROLLED_TAPS = 49
_RUN_TAPS = (32, 8)  # of a one-dimensional kernel, a turn of the loop
_FARTHEST_TAP, _FARTHEST_POSITION = 2**18, 2**10  # in cells, for a load's offset with and without an ADD

# The frame: the requantiser's two words and zero point, then y, the tiles left in this line, the lines left, the bias.
_Y, _TILES_LEFT, _LINES_LEFT, _BIAS, _FRAME_BYTES = 12, 16, 20, 24, 28


def dsp_filters(plane: Plane, records: Records, _core: Core) -> Iterator[Filter]:
    """Dense taps are widened into the scratch on each call."""
    if plane.tap_cells.max() > _FARTHEST_TAP or _TILES[0] * plane.minor.sweep.stride > _FARTHEST_POSITION:
        return
    gather, length = scalar_gather(plane, Isa.DSP), plane.positions[1]
    words = 0 if records.is_sparse else plane.tap_cells.size + 1
    for tile in sorted({min(tile, length) for tile in _TILES}):
        for run in [0] if records.is_sparse else _runs(plane):
            asm = _FilterWriter(plane, records, tile, run).write()
            name = f"SMLAD, {tile} at a time" + (f", loop of {run} taps" if run else "")
            yield Filter(name, plane, records, plane.positions, asm, gather, words, 1)


def _runs(plane: Plane) -> list[int]:
    """The taps that a turn of a loop over the kernel may take; zero for no loop."""
    lines, length = plane.tap_cells.shape
    runs = [length] if lines > 1 else [run for run in _RUN_TAPS if length >= 2 * run]
    return [0, *runs] if lines * length <= _UNROLLED_TAPS else runs


@dataclass
class _FilterWriter:
    """Every tile starts on a word, since lines do and only a line's last tile may be odd."""

    plane: Plane
    records: Records
    tile: int
    run: int

    def __post_init__(self) -> None:
        self.asm = Assembly(Isa.DSP)
        self.stride = self.plane.minor.sweep.stride

    def write(self) -> Assembly:
        asm, plane = self.asm, self.plane
        (lines, length), y_step = plane.positions, plane.minor.output_step
        tiles, rest = divmod(length, self.tile)
        line_step, y_line_step = plane.position_steps[0], plane.major.output_step
        with asm.function(stack_bytes=_FRAME_BYTES):
            if length == self.tile:
                self._prepare(lines, 1)
                self._tiles(lines, length, line_step, y_line_step)
                return asm
            self._prepare(tiles, lines)
            top = asm.place(asm.label())
            with asm.repeated(lines):
                self._tiles(tiles, self.tile, self.tile * self.stride, self.tile * y_step)
                y = self._tile(rest)[0] if rest else _REGISTERS[self.tile + 3]
                if lines > 1:
                    asm.add(CELLS, CELLS, 2 * (line_step - (length - rest) * self.stride))
                    asm.add("r2", y, y_line_step - (length - rest) * y_step)
                    asm.move("r3", tiles)
                    asm(f"ldr r4, [sp, #{_LINES_LEFT}]", f"strd r2, r3, [sp, #{_Y}]")
                    asm("subs r4, r4, #1", f"str r4, [sp, #{_LINES_LEFT}]", f"bne {top}")
        return asm

    def _prepare(self, tiles: int, lines: int) -> None:
        asm = self.asm
        asm(f"ldr r4, [r1, #{record.WORDS}]", f"ldr r5, [r1, #{record.WORDS + 4}]", "ldrsb r6, [r3]")
        asm("ldr r10, [r1]" + f", #{record.TAPS}" * (not self.records.is_sparse) + " @ the bias", "mov r7, r2")
        asm.move("r8", tiles)
        asm.move("r9", lines)
        asm("stm sp, {r4-r10}")
        if self.records.is_sparse:
            return

        def widen(count: int) -> None:
            for _ in range(count):
                asm("ldrsb r4, [r1], #1", "strh r4, [r2, #-2]", "strh r4, [r2], #4")

        taps = self.plane.tap_cells.size
        asm("adds r2, r3, #4 @ each tap ends one word and starts the next")
        unrolled(asm, "r5", taps, 3 if taps % 3 == 0 else 4, widen)
        asm(f"adds {TAPS}, r3, #4")

    def _tiles(self, count: int, tile: int, cell_step: int, y_step: int) -> None:
        asm = self.asm
        top = asm.place(asm.label())
        with asm.repeated(count):
            y, left = self._tile(tile)
            asm.add(CELLS, CELLS, 2 * cell_step)
            asm.add(y, y, y_step)
            asm(f"subs {left}, {left}, #1", f"strd {y}, {left}, [sp, #{_Y}]", *([f"bne {top}"] if count > 1 else []))

    def _tile(self, tile: int) -> tuple[str, str]:
        """Compute and store so many positions. Returns the registers that hold y and the tiles left."""
        asm, sums, spare = self.asm, _REGISTERS[:tile], _REGISTERS[tile:]
        if self.records.is_sparse or self.run:
            asm(f"ldr {sums[0]}, [sp, #{_BIAS}]", *(f"mov {total}, {sums[0]}" for total in sums[1:]))
            (self._add_blocks if self.records.is_sparse else self._add_runs)(sums, spare)
        else:
            multiply_tile(asm, self.plane.tap_cells.ravel().tolist(), self.stride, sums, spare, f"[sp, #{_BIAS}]")
        first, second, zero_point, y, left, far = spare[:6]
        asm(f"ldm sp, {register_list(spare[:5])}")
        pointer, moved = y, 0
        for position, total in enumerate(sums):
            requantise(asm, self.records.requantiser, total, first, second, zero_point)
            offset = position * self.plane.minor.output_step
            if offset - moved > 4095:
                asm.add(far, pointer, offset - moved)
                pointer, moved = far, offset
            asm(f"strb {total}, [{pointer}, #{offset - moved}]")
        return y, left

    def _add_runs(self, sums: Sequence[str], spare: Sequence[str]) -> None:
        asm, cells = self.asm, self.plane.tap_cells.ravel().tolist()
        runs, rest = divmod(len(cells), self.run)
        with asm.loop(spare[-1], runs):
            multiply_tile(asm, cells[: self.run], self.stride, sums, spare[:-1], None)
            asm.add(CELLS, CELLS, 2 * cells[self.run])
            asm.add(TAPS, TAPS, 4 * self.run)
        multiply_tile(asm, cells[:rest], self.stride, sums, spare, None)
        asm.add(CELLS, CELLS, -2 * runs * cells[self.run])
        asm.add(TAPS, TAPS, -4 * runs * self.run)

    def _add_blocks(self, sums: Sequence[str], spare: Sequence[str]) -> None:
        asm, (early, late, left, *values) = self.asm, spare
        top, end = asm.label(), asm.label()
        asm(f"ldrb {left}, [{TAPS}, #{record.BLOCK_COUNT}]", f"cmp {left}, #0", f"beq {end}")
        asm(f"push {{{CELLS}, {TAPS}}}", f"adds {TAPS}, #{record.BLOCKS}", f"{top}:")
        with asm.repeated(self.records.mean_blocks):
            asm(f"ldr {early}, [{TAPS}], #{record.BLOCK_BYTES}", f"uxtb {late}, {early}")
            asm(f"add {CELLS}, {CELLS}, {late}, lsl #1", f"sxtb16 {late}, {early}")
            asm(f"sxtb16 {early}, {early}, ror #8 @ first and second tap")
            asm(f"pkhtb {late}, {late}, {early}, asr #16 @ second and third")
            multiply_block(asm, self.records.block_tap_step, self.stride, sums, values, (early, late))
            asm(f"subs {left}, {left}, #1", f"bne {top}")
        asm(f"pop {{{CELLS}, {TAPS}}}", f"{end}:")
