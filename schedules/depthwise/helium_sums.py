"""The sums of a depthwise filter, by VMLADAV of 16 cells with a vector of taps that has zeros between them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tvm_tiny.schedules.kernel.assembly import Assembly

from .helium_gather import then_advance, unaligned_share

SUMS = ("r0", "r2", "r4", "r6", "r8", "r10")  # VMLADAV accumulates in even registers
SCRATCH, CELLS, NEXT_SUM = "r3", "r5", "r9"
IMAGE = 8  # bytes into the scratch: the taps, as their cells lie in the plane. Zeros come before them
_OUTER_LEFT, _SPARE = "r11", "r12"


class Walk(NamedTuple):
    """A loop over positions."""

    positions: int
    cell_step: int
    sum_step: int


@dataclass(frozen=True)
class Vectors:
    """Which cells a vector holds: a run of 16, or a square of four words that lie `line_step` apart.

    Vectors start on multiples of `grain` cells. Positions between those share the loads, and take shifted taps.
    """

    taps: tuple[int, ...]  # their cells; for a square, those of its first line
    grain: int
    line_step: int = 0

    def leads(self, phase: int) -> list[int]:
        """For a position so many cells after a multiple of the grain, the distances to the vectors that it needs."""
        width, starts = 4 if self.line_step else 16, [0]
        for cell in sorted(tap + shift for tap in self.taps for shift in range(self.grain)):
            if cell >= starts[-1] + width:
                starts.append(cell)
        return [start - phase for start in starts if any(0 <= tap + phase - start < width for tap in self.taps)]

    def tap_leads(self, step: int) -> list[int]:
        """One for each vector of taps."""
        phases = sorted({position * step % self.grain for position in range(self.grain)})
        return [lead for phase in phases for lead in self.leads(phase)]

    @property
    def registers(self) -> list[str]:
        """For taps. The cells go to q0, and a square's offsets are in q1."""
        return [f"q{number}" for number in range(2 if self.line_step else 1, 8)]


def in_image(asm: Assembly, cell: int) -> str:
    if IMAGE + cell <= 127:
        return f"[{SCRATCH}, #{IMAGE + cell}]"
    asm.add(_SPARE, SCRATCH, IMAGE + cell)
    return f"[{_SPARE}]"


@dataclass
class SumWriter:
    """Tiles run along the inner walk. Sums go to NEXT_SUM."""

    asm: Assembly
    vectors: Vectors
    outer: Walk
    inner: Walk
    tile: int

    def __post_init__(self) -> None:
        self.leads, self.registers = self.vectors.tap_leads(self.inner.cell_step), self.vectors.registers
        self.holds_taps = len(self.leads) <= len(self.registers)
        self.stalls = 0.0  # cycles that unaligned loads lose

    def write(self) -> None:
        asm, outer, inner, tile = self.asm, self.outer, self.inner, self.tile
        tiles, rest = divmod(inner.positions, tile)
        if self.holds_taps:
            self._load_taps(self.leads)
        with asm.loop("lr" if tiles == 1 else _OUTER_LEFT, outer.positions), asm.streaming():
            if inner.positions == tile:
                self._tile(tile, outer.cell_step, outer.sum_step, 1, is_loaded=False)
                return
            # Where a tile's last vector is the next one's first, it stays in its register.
            carries = self.holds_taps and max(self._users(tile))[1] == tile * inner.cell_step
            asm(*[self._load_at_pointer()] * carries)
            with asm.loop("lr", tiles):
                self._tile(tile, tile * inner.cell_step, tile * inner.sum_step, tiles, carries)
            cells, sums = (
                outer.cell_step - tiles * tile * inner.cell_step,
                outer.sum_step - tiles * tile * inner.sum_step,
            )
            if rest:
                self._tile(rest, cells, sums, 1, carries)
            elif outer.positions > 1:
                asm.add(CELLS, CELLS, cells)
                asm.add(NEXT_SUM, NEXT_SUM, 4 * sums)

    def _load_taps(self, leads: Sequence[int]) -> None:
        asm, first = self.asm, self.registers[0]
        if not self.vectors.line_step:
            for vector, lead in zip(self.registers, leads, strict=False):
                asm(f"vldrb.u8 {vector}, {in_image(asm, lead)}")
            return
        asm.move("r0", self.vectors.line_step)
        asm("movs r2, #0", "vidup.u32 q1, r2, #1", "vmul.i32 q1, q1, r0")
        asm(f"add {_SPARE}, {SCRATCH}, #{IMAGE}", f"vldrw.u32 {first}, [{_SPARE}, q1]")
        for vector, lead in zip(self.registers[1:], leads[1:], strict=False):
            asm(f"{'vshr.u32' if lead > 0 else 'vshl.i32'} {vector}, {first}, #{8 * abs(lead)}")

    def _load_at_pointer(self) -> str:
        return f"vldrw.u32 q0, [{CELLS}, q1]" if self.vectors.line_step else f"vldrb.u8 q0, [{CELLS}]"

    def _users(self, tile: int) -> dict[tuple[int, int], list[tuple[str, str]]]:
        """The sums, and their vectors of taps, by the group of taps that fills the registers and the cell to load."""
        users = defaultdict(list)
        for position, total in enumerate(SUMS[:tile]):
            cell = position * self.inner.cell_step
            for lead in self.vectors.leads(cell % self.vectors.grain):
                group, index = divmod(self.leads.index(lead), len(self.registers))
                users[group, cell + lead].append((total, self.registers[index]))
        return users

    def _tile(self, tile: int, cell_advance: int, sum_advance: int, trips: int, is_loaded: bool) -> None:
        asm, users, started, held = self.asm, self._users(tile), set(), len(self.registers)
        loads, steps = sorted(users), (self.outer.cell_step * (self.outer.positions > 1), cell_advance * (trips > 1))
        for (group, cell), following in zip(loads, [*(cell for _, cell in loads[1:]), cell_advance], strict=True):
            if not self.holds_taps and cell == self.leads[group * held]:
                self._load_taps(self.leads[group * held :])
            is_needed = cell > 0 or not is_loaded
            if is_needed and not self.vectors.line_step:
                then_advance(asm, "vldrb.u8 q0", CELLS, following - cell)
                self.stalls += self.outer.positions * trips * unaligned_share(cell, *steps)
            else:
                asm(*[self._load_at_pointer()] * is_needed)
                asm.add(CELLS, CELLS, following - cell)
            for total, vector in users[group, cell]:
                asm(f"vmladav{'a' if total in started else ''}.s8 {total}, q0, {vector}")
                started.add(total)
        width = 2 if self.inner.sum_step == 1 else 1
        for first in range(0, tile, width):
            stored, at = SUMS[:tile][first : first + width], first * self.inner.sum_step
            distance = width * self.inner.sum_step if first + width < tile else sum_advance - at
            then_advance(asm, f"str{'d' * (len(stored) - 1)} {', '.join(stored)}", NEXT_SUM, 4 * distance)
