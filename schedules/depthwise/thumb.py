"""Depthwise convolution on cores without SIMD, on a plane of bytes.

For longer lines of taps, a call first pairs each tap and each cell with its neighbour, in the scratch, so that a
multiplication makes two products. Lines of three do not repay that.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.thumb.baseline import writer_for
from tvm_tiny.schedules.thumb.pairs import can_pair
from tvm_tiny.schedules.thumb.requantisation import requantise, requantise_baseline

from . import weights as record
from .filter import Filter
from .plane import Plane
from .products import CELLS, TAPS
from .scalar_gather import scalar_gather
from .thumb_products import Multiplier, pair_up
from .weights import Records

_TILES = {Isa.THUMB1: (4, 3, 1), Isa.THUMB2: (6, 4, 1)}
_UNROLLED_TAPS, _RUN_TAPS = 9, 8  # of a kernel, and of a turn of a loop along one of its lines
_FEWEST_PAIRED_TAPS, _MOST_PAIRED_CELLS = 4, 512

# The frame. Counters of nested loops come last.
_RECORD, _TAPS, _ZERO_POINT, _Y, _CELLS = (f"[sp, #{4 * word}]" for word in range(5))
_COUNTERS, _FRAME_BYTES = 20, 36


def single_filters(plane: Plane, records: Records, core: Core) -> Iterator[Filter]:
    yield from _filters(plane, records, core, plane.positions, is_paired=False)


def paired_filters(plane: Plane, records: Records, core: Core) -> Iterator[Filter]:
    tap_lines, taps = plane.tap_cells.shape
    if records.is_sparse or taps < _FEWEST_PAIRED_TAPS or not can_pair(records.taps.reshape(-1, taps)):
        return
    lines, length = plane.positions
    blocks = [(ceil_div(lines, count), length) for count in range(1, lines + 1)]
    blocks += [(1, ceil_div(length, count)) for count in range(2, length)] * (tap_lines == 1)
    if block := next((block for block in blocks if plane.reach(block) <= _MOST_PAIRED_CELLS), None):
        yield from _filters(plane, records, core, block, is_paired=True)


def _filters(plane: Plane, records: Records, core: Core, block: tuple[int, int], is_paired: bool) -> Iterator[Filter]:
    isa = core.assembly_isa
    gather = scalar_gather(plane, isa)
    words, overrun = (plane.tap_cells.size + plane.reach(block), plane.tap_steps[1]) if is_paired else (0, 0)
    for tile in sorted({min(tile, block[1]) for tile in _TILES[isa]}):
        asm = _FilterWriter(isa, plane, records, block, tile, is_paired).write()
        name = f"{'two products a multiply' if is_paired else 'MUL'}, {tile} at a time"
        yield Filter(name, plane, records, block, asm, gather, 1 + words, overrun, alignment=4 if core.baseline else 1)


@dataclass
class _FilterWriter:
    isa: Isa
    plane: Plane
    records: Records
    block: tuple[int, int]
    tile: int
    is_paired: bool

    def __post_init__(self) -> None:
        self.asm, self.counter = writer_for(self.isa), _COUNTERS
        self.multiplier = Multiplier(self.asm, self.plane, self.is_paired)

    def write(self) -> Assembly:
        asm, (lines, length), (line_step, step) = self.asm, self.block, self.plane.position_steps
        tiles, rest = divmod(length, self.tile)
        y_step = self.plane.minor.output_step
        to_next_line = self.plane.major.output_step - length * y_step
        with asm.function(stack_bytes=_FRAME_BYTES):
            self._prepare()
            with self._repeat(lines):
                with self._repeat(tiles):
                    self._tile(self.tile)
                if rest:
                    self._tile(rest)
                self.multiplier.advance(CELLS, line_step - length * step)
                if to_next_line and lines > 1:
                    asm(f"ldr r2, {_Y}")
                    asm.add("r2", "r2", to_next_line, "r3")
                    asm(f"str r2, {_Y}")
        return asm

    def _prepare(self) -> None:
        asm, plane = self.asm, self.plane
        asm("ldr r4, [r3]", f"str r1, {_RECORD}", f"str r2, {_Y}")
        if self.isa is Isa.THUMB1:
            asm.add("r4", "r4", -self.records.requantiser.low)
            asm.move("r5", plane.minor.output_step)
            asm("mov r11, r5")
        asm(f"str r4, {_ZERO_POINT}")
        if self.is_paired:
            asm("adds r3, #4", f"str r3, {_TAPS}", f"adds {TAPS}, #{record.TAPS}")
            pair_up(asm, TAPS, "r3", plane.tap_cells.size, (1, 0))
            asm("movs r2, r3")
            pair_up(asm, CELLS, "r3", plane.reach(self.block), (0, plane.tap_steps[1]))
            asm(f"movs {CELLS}, r2")

    @contextmanager
    def _repeat(self, count: int) -> Iterator[None]:
        """A loop that counts in the frame, and may spoil r3."""
        if count == 1:
            yield
            return
        self.asm.move("r3", count)
        with self._countdown(count):
            yield

    @contextmanager
    def _countdown(self, expected: float) -> Iterator[None]:
        """As often as r3 says."""
        asm, slot = self.asm, f"[sp, #{self.counter}]"
        self.multiplier.settle()
        top = asm.place(asm.label())
        with asm.repeated(expected):
            asm(f"str r3, {slot}")
            self.counter += 4
            yield
            self.counter -= 4
            self.multiplier.settle()
            asm(f"ldr r3, {slot}", "subs r3, #1")
            asm.branch_back("ne", top)

    def _tile(self, tile: int) -> None:
        asm, multiplier = self.asm, self.multiplier
        sums = multiplier.sums(tile)
        asm(f"ldr {TAPS}, {_RECORD}", f"ldr {sums[0]}, [{TAPS}, #{record.BIAS}]")
        asm(*(f"movs {total}, {sums[0]}" for total in sums[1:]), *[f"ldr {TAPS}, {_TAPS}"] * self.is_paired)
        (self._add_blocks if self.records.is_sparse else self._add_taps)(sums)
        multiplier.forget(TAPS)
        multiplier.advance(CELLS, tile * self.plane.position_steps[1])
        asm(f"ldr {TAPS}, {_RECORD}")
        (self._finish_baseline if self.isa is Isa.THUMB1 else self._finish)(sums)

    def _add_taps(self, sums: Sequence[str]) -> None:
        multiplier, (lines, taps), (line_step, step) = self.multiplier, self.plane.tap_cells.shape, self.plane.tap_steps
        first = 0 if self.is_paired else record.TAPS
        runs, rest = divmod(taps, _RUN_TAPS) if taps >= 2 * _RUN_TAPS else (0, taps)

        def run(count: int) -> None:
            multiplier.multiply(sums, range(first, first + count), step)
            multiplier.advance(CELLS, count * step)
            multiplier.advance(TAPS, count)

        copies = lines if lines * taps <= _UNROLLED_TAPS else 1
        with self._repeat(lines // copies):
            for _ in range(copies):
                if runs:
                    with self._repeat(runs):
                        run(_RUN_TAPS)
                run(rest)
                multiplier.advance(CELLS, line_step - taps * step)
        multiplier.advance(CELLS, -lines * line_step)

    def _add_blocks(self, sums: Sequence[str]) -> None:
        asm, multiplier, end = self.asm, self.multiplier, self.asm.label()
        multiplier.settle()
        asm(f"str {CELLS}, {_CELLS}", f"ldrb r3, [{TAPS}, #{record.BLOCK_COUNT}]", "cmp r3, #0", f"beq {end}")
        with self._countdown(self.records.mean_blocks):
            asm(f"ldrb r2, [{TAPS}, #{record.BLOCKS}]", f"adds {CELLS}, {CELLS}, r2")
            multiplier.multiply(sums, [record.BLOCKS + byte for byte in record.TAP_BYTES], self.records.block_tap_step)
            multiplier.advance(TAPS, record.BLOCK_BYTES)
        asm(f"{end}:", f"ldr {CELLS}, {_CELLS}")

    def _finish(self, sums: Sequence[str]) -> None:
        asm, (first, second, zero_point, y, spare, *_) = self.asm, self.multiplier.spare(sums)
        asm(f"ldr {zero_point}, {_ZERO_POINT}", f"ldr {y}, {_Y}")
        asm(f"ldr {first}, [{TAPS}, #{record.WORDS}]", f"ldr {second}, [{TAPS}, #{record.WORDS + 4}]")
        offset = 0
        for total in sums:
            requantise(asm, self.records.requantiser, total, first, second, spare, zero_point)
            if offset > 4095:
                asm.add(y, y, offset)
                offset = 0
            asm(f"strb {total}, [{y}, #{offset}]")
            offset += self.plane.minor.output_step
        asm.add(y, y, offset)
        asm(f"str {y}, {_Y}")

    def _finish_baseline(self, sums: Sequence[str]) -> None:
        """Requantising takes six low registers, so the cells' pointer and the last sum wait in high ones."""
        asm, waits = self.asm, "r7" in sums
        asm(f"mov r8, {CELLS}", *["mov r9, r7"] * waits, f"ldr r2, {_Y}", "mov r10, r2")
        for total in sums:
            if total == "r7":
                asm(f"mov {(total := sums[0])}, r9")
            words, spares = (TAPS, record.WORDS), (CELLS, "r2", "r3", "r7")
            requantise_baseline(asm, self.records.requantiser, total, words, spares, _ZERO_POINT)
            asm("mov r2, r10", f"strb {total}, [r2]", "add r10, r11")
        asm("mov r2, r10", f"str r2, {_Y}", f"mov {CELLS}, r8")
