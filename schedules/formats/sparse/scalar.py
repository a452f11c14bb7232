"""What the Armv7-M bodies share: the walk over outputs and their blocks, each of which serves a few rows.

The rows are widened to pairs of halfwords and transposed into scratch as [block, row, pair]. One distance then finds
a block's activations for every row, and LDM fetches them.
"""

import abc

import numpy as np

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .run_length import HEADER_BYTES, RunLengths

VALUES, WEIGHTS, LOADED, TOTALS = "r1", ("r3", "lr"), ("r4", "r5", "r6", "r7"), ("r8", "r9", "r10", "r11")
_POSITION, _COUNT = "r0", "r2"
_SCRATCH, _ZERO_POINT, _Y = "[sp]", "[sp, #4]", "[sp, #8]"


class ScalarWriter(abc.ABC):
    """r12 points at the distances if they lie apart, and y is then on the stack. Otherwise r12 is y."""

    isa: Isa

    def __init__(self, runs: RunLengths, requantiser: Requantiser, unrolling: int, rows: int) -> None:
        self.runs, self.requantiser, self.unrolling, self.rows = runs, requantiser, unrolling, rows
        self.asm = Assembly(self.isa)
        self.distances = "r12" if runs.is_split else VALUES
        # Nothing is scheduled across a block's label, so to hide the wait from distance to address, each block
        # finds the next one's position and loads the distance after that.
        self.looks_ahead = runs.is_split and self.isa is Isa.DSP
        self.distance, self.loaded = LOADED[-1], LOADED[: -1 if self.looks_ahead else None]

    @abc.abstractmethod
    def widen(self) -> None:
        """From the rows at r0 to scratch at r3. It must keep r1 and r12."""

    @abc.abstractmethod
    def unpack(self) -> None:
        """From a block's values, in the last of WEIGHTS, to its pairs."""

    @abc.abstractmethod
    def multiply(self, total: str, pair: str, weights: str, start: str) -> None:
        """total = start + both products. It may spoil the pair of activations."""

    @abc.abstractmethod
    def requantise(self, total: str, zero_point: str, spare: str) -> None:
        """The output's two words are in WEIGHTS."""

    def write(self) -> Assembly:
        """(x, packed, y, scratch)."""
        asm, runs = self.asm, self.runs
        with asm.function(stack_bytes=12):
            asm(f"ldr r4, [{VALUES}]", f"str r3, {_SCRATCH}", f"str r4, {_ZERO_POINT}")
            if runs.is_split:
                asm(f"ldr r12, [{VALUES}, #4]", f"str r2, {_Y}", f"add r12, r12, {VALUES}")
            else:
                asm("mov r12, r2")
            asm.add(VALUES, VALUES, HEADER_BYTES)
            self.widen()
            self._start()
            top = asm.place(asm.label())
            with asm.repeated(runs.linear.outputs), asm.streaming():
                asm(f"ldr {TOTALS[self.rows - 1]}, [{VALUES}], #4")
                self._block(bias=TOTALS[self.rows - 1])
                self._later_blocks()
                self._finish()
                asm(f"cmp {_COUNT}, #0", f"bne {top}")
        return asm

    def _start(self) -> None:
        size = self.runs.count_bytes
        self.asm(f"{'ldrb' if size == 1 else 'ldrh'} {_COUNT}, [{self.distances}], #{size}")
        self.asm(f"ldr {_POSITION}, {_SCRATCH}")
        if self.looks_ahead:
            self._load_distance()
            self._skip()
            self._load_distance()

    def _load_distance(self) -> None:
        self.asm(f"ldrb {self.distance}, [{self.distances}], #1")

    def _skip(self) -> None:
        stride = 2 * self.runs.block * self.rows
        self.asm(*(f"add {_POSITION}, {_POSITION}, {self.distance}, lsl #{n}" for n in range(8) if stride >> n & 1))

    def _later_blocks(self) -> None:
        """Those after an output's first. A table branches into the copies, to leave a whole number of turns."""
        asm, later = self.asm, self.runs.counts - 1
        copies = min(self.unrolling, ceil_div(self.runs.linear.depth, self.runs.block) - 1)
        loops = later.max() > copies
        entries = [asm.label() for _ in range(copies + 1)]  # by the blocks that remain
        if loops:
            asm(f"and {LOADED[0]}, {_COUNT}, #{copies - 1}")
            targets = [entries[(count - 1) % copies] for count in range(copies)]
        else:
            targets = [entries[0], *entries]
        table = asm.label()
        asm(f"tbh [pc, {LOADED[0] if loops else _COUNT}, lsl #1]", f"{table}:")
        asm(*(f".short ({target} - {table}) / 2" for target in targets))
        for entry in reversed(entries[1:]):
            asm.place(entry)
            with asm.repeated(later.mean() / copies):
                self._block()
        asm.place(entries[0])
        if loops:
            with asm.repeated(1 + np.mean(later // copies)):
                asm(f"subs {_COUNT}, {_COUNT}, #{copies}", f"bgt {entries[-1]}")

    def _block(self, bias: str | None = None) -> None:
        """The first of an output starts each total from `bias`, which may be the last total."""
        asm, block = self.asm, self.runs.block
        if not self.looks_ahead:
            self._load_distance()
        asm(f"{'ldr' if block == 4 else 'ldrh'} {WEIGHTS[-1]}, [{VALUES}], #{block}")
        if not self.looks_ahead:
            self._skip()
        self.unpack()
        products = [(total, weights) for total in TOTALS[: self.rows] for weights in WEIGHTS[: block // 2]]
        for start in range(0, len(products), len(self.loaded)):
            loaded = self.loaded[: len(products) - start]
            asm.load_next(_POSITION, loaded)
            for pair, (total, weights) in zip(loaded, products[start:], strict=False):
                self.multiply(total, pair, weights, bias if bias and weights == WEIGHTS[0] else total)
        if self.looks_ahead:
            self._skip()
            self._load_distance()

    def _finish(self) -> None:
        """Store one output of each row, and start the next."""
        asm, runs, (zero_point, y, spare, _) = self.asm, self.runs, LOADED
        asm.add(self.distances, self.distances, -2 * self.looks_ahead)
        if runs.pads_values:
            asm(f"add {VALUES}, {VALUES}, #2", f"bic {VALUES}, {VALUES}, #3")
        asm(*(f"ldr {word}, [{VALUES}], #4" for word in WEIGHTS), f"ldr {zero_point}, {_ZERO_POINT}")
        asm(*[f"ldr {y}, {_Y}"] * runs.is_split)
        y = y if runs.is_split else "r12"
        self._start()
        for row, total in reversed(list(enumerate(TOTALS[: self.rows]))):
            self.requantise(total, zero_point, spare)
            if (offset := row * runs.linear.outputs) > 4095:
                asm.add(spare, y, offset)
                asm(f"strb {total}, [{spare}]")
            else:
                asm(f"strb {total}, [{y}, #{offset}]" if row else f"strb {total}, [{y}], #1")
        asm(*[f"str {y}, {_Y}"] * runs.is_split)
