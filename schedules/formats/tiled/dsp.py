"""Rows times WeightTiles with SMLAD.

A step of four activations makes two words of halfwords, its two phases. Scratch holds, for each step, every row's
first phase and then every row's second.
"""

from collections.abc import Callable

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.dsp.streaming import load_row_words, within_reach
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list, split_steps
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .weight_tiles import PAIR_OFFSET, SEGMENT_DEPTH, Coding, TiledProduct

# (rows, outputs) that fit the registers.
TILE_SHAPES = ((3, 2), (2, 3), (1, 4))
NIBBLE_TILE_SHAPES = ((3, 2), (2, 2), (1, 6))

_WEIGHTS, _ROWS = "r1", "r3"
_FREE = ["r0", "r2", *(f"r{number}" for number in range(4, 13)), "lr"]
# The frame. One LDM fetches the first three words, or five with shared requantisation words.
_Y, _Y_END, _ZERO_POINT, _SHARED_WORDS, _X, _ROWS_END, _SEGMENT_END = 0, 4, 8, 12, 20, 24, 28
_CORRECTIONS = _TOTALS = 32  # a word for each row under NIBBLES, or for each sum under DEEP_PAIRS
_FRAME_BYTES = 60
_COUNT = _FRAME_BYTES + 36  # the fifth argument, beyond the saved registers


def tiled_product(product: TiledProduct) -> Assembly:
    """Its count of instructions is for one tile of rows."""
    return _Writer(product).write()


class _Writer:
    def __init__(self, product: TiledProduct) -> None:
        self.product, self.tiles, self.rows = product, product.tiles, product.rows
        self.coding = product.tiles.coding
        self.asm = Assembly(Isa.DSP)

    def write(self) -> Assembly:
        asm, tiles = self.asm, self.tiles
        with asm.function(stack_bytes=_FRAME_BYTES):
            asm.load_next(_WEIGHTS, ["r4"])
            asm.add("r5", _ROWS, self.product.scratch_bytes)
            asm(f"str r4, [sp, #{_ZERO_POINT}]", f"str r5, [sp, #{_ROWS_END}]")
            if tiles.requantiser.is_shared:
                asm(f"ldm {_WEIGHTS}!, {{r4, r5}}", f"strd r4, r5, [sp, #{_SHARED_WORDS}]")
            next_rows = asm.place(asm.label())
            with asm.repeated(1):
                asm.add("r4", "r2", tiles.outputs - tiles.outputs % tiles.width)
                asm(f"strd r2, r4, [sp, #{_Y}]")
                self._prepare_rows()
                for count, width, live in tiles.spans:
                    self._tiles(count, width, live)
                asm(f"ldr r0, [sp, #{_X}]", f"ldr r2, [sp, #{_Y}]", f"ldr r4, [sp, #{_COUNT}]")
                asm.add("r2", "r2", self.rows * self.product.stride - tiles.outputs)
                asm.add(_WEIGHTS, _WEIGHTS, -tiles.tiles_bytes)
                asm.add(_ROWS, _ROWS, -self.product.scratch_bytes)
                asm("subs r4, r4, #1", f"str r4, [sp, #{_COUNT}]", f"bne {next_rows}")
        return asm

    def _prepare_rows(self) -> None:
        """From x at r0 to scratch."""
        asm, rows, depth = self.asm, self.rows, self.tiles.depth
        x, constant, counter, *free = _FREE
        first, second, row_sums = free[:rows], free[rows : 2 * rows], free[2 * rows : 3 * rows]

        def step(size: int = 4) -> None:
            load_row_words(asm, second, first[0], x, self.product.row_step, size)
            for even, odd, row_sum in zip(first, second, row_sums, strict=True):
                if not self.coding.is_paired:
                    asm(f"sxtb16 {even}, {odd}", f"sxtb16 {odd}, {odd}, ror #8")
                    if self.coding is Coding.NIBBLES:
                        asm(*(f"smlad {row_sum}, {phase}, {constant}, {row_sum}" for phase in (even, odd)))
                    continue
                if size <= 2:
                    asm(f"orr {odd}, {odd}, #{PAIR_OFFSET << 16} @ padding, which the offset turns to zero")
                asm(f"sxtab16 {even}, {constant}, {odd}", f"eor {odd}, {odd}, #0x007F007F @ 256 * x1 - (x0 - 127)")
            asm(f"stm {_ROWS}!, {register_list(first + second)}")

        if self.coding.is_paired:
            asm(f"mvn {constant}, #{(PAIR_OFFSET - 1) * 0x10001} @ -127 in each half")
        elif self.coding is Coding.NIBBLES:
            asm(f"mvn {constant}, #0x00070007 @ -8 in each half undoes the nibbles' offset")
            asm(*(f"mov {row_sum}, #0" for row_sum in row_sums))
        asm.repeat_step(counter, depth // 4, min(self.product.copies, 4 if self.tiles.outputs <= 32 else 2), step)
        if depth % 4:
            step(depth % 4)
        if self.coding is Coding.NIBBLES:
            asm(*(f"str {row_sum}, [sp, #{_CORRECTIONS + 4 * row}]" for row, row_sum in enumerate(row_sums)))
        asm.add(x, x, rows * self.product.row_step - depth + depth % 4)
        asm(f"str {x}, [sp, #{_X}]")

    def _tiles(self, count: int, width: int, live: int) -> None:
        asm = self.asm
        free, held = _FREE[: -self.rows * width], _FREE[-self.rows * width :]
        sums = [held[row * width : (row + 1) * width] for row in range(self.rows)]
        next_tile = asm.place(asm.label())
        with asm.repeated(count):
            asm.add(_ROWS, _ROWS, -self.product.scratch_bytes)
            self._accumulate(sums, free, self.product.copies_for(live))
            y, y_end = self._finish(sums, free, live)
            asm(f"add {y}, {y}, #{live}", f"str {y}, [sp, #{_Y}]")
            if count > 1:
                asm(f"cmp {y}, {y_end}", f"bne {next_tile}")

    def _accumulate(self, sums: list[list[str]], free: list[str], copies: int) -> None:
        asm, lanes = self.asm, self.tiles.lanes(len(sums[0]))
        ahead, unrolling, trips = split_steps(ceil_div(self.tiles.depth, 4), copies)
        weights, free = free[:lanes], free[lanes:]
        unpacked = "" if self.coding.is_paired else free.pop(0)
        mask = free.pop() if self.coding is Coding.NIBBLES else ""
        # Both phases come in one load if there is room for them.
        activations = free[: 2 * self.rows if len(free) > 2 * self.rows else self.rows]
        counter = free[len(activations) : len(activations) + 1]

        def step(from_bias: bool = False) -> None:
            asm.load_next(_WEIGHTS, weights)
            for phase in range(2):
                if phase == 0 or len(activations) == self.rows:
                    asm.load_next(_ROWS, activations)
                inputs = activations[-self.rows :] if phase else activations
                for n in range(len(sums[0])):
                    operand = self._unpack(weights, n, phase, unpacked, mask)
                    for row in reversed(range(self.rows)):
                        addend = sums[0 if from_bias and phase == 0 else row][n]
                        asm(f"smlad {sums[row][n]}, {operand}, {inputs[row]}, {addend}")

        asm.load_next(_WEIGHTS, sums[0])
        if self.coding is Coding.DEEP_PAIRS:
            self._accumulate_segments(sums, (weights[0], activations[0]), copies, step)
            return
        if self.coding is Coding.NIBBLES:
            for row in reversed(range(self.rows)):
                asm(f"ldr {mask}, [sp, #{_CORRECTIONS + 4 * row}]")
                asm(*(f"add {total}, {bias}, {mask}" for total, bias in zip(sums[row], sums[0], strict=True)))
            asm(f"mov {mask}, #0x000F000F")
        elif not ahead:
            asm(*(f"mov {total}, {bias}" for row in sums[1:] for total, bias in zip(row, sums[0], strict=True)))
        for index in range(ahead):
            step(from_bias=index == 0 and self.coding is not Coding.NIBBLES)
        if trips and counter:
            asm.repeat_step(counter[0], trips * unrolling, unrolling, step)
        elif trips:
            self._loop_until(_ROWS_END, weights[0], trips, unrolling, step)

    def _loop_until(self, end: int, spare: str, trips: float, unrolling: int, step: Callable[[], None]) -> None:
        """A loop that needs no counter: it ends when the rows' pointer equals a word of the frame."""
        next_steps = self.asm.place(self.asm.label())
        with self.asm.repeated(trips):
            for _ in range(unrolling):
                step()
            self.asm(f"ldr {spare}, [sp, #{end}]", f"cmp {_ROWS}, {spare}", f"bne {next_steps}")

    def _accumulate_segments(
        self, sums: list[list[str]], spares: tuple[str, str], copies: int, step: Callable[[], None]
    ) -> None:
        """The first segment is the short one."""
        asm, (spare, other) = self.asm, spares
        ahead, unrolling, trips = split_steps(ceil_div(self.tiles.depth, 4), copies)
        segment_trips = (SEGMENT_DEPTH // 4 - ahead) // unrolling
        segments, segment_bytes = ceil_div(trips, segment_trips), 8 * self.rows * unrolling * segment_trips
        slots = {total: f"[sp, #{_TOTALS + 4 * i}]" for i, total in enumerate(t for row in sums for t in row)}
        asm(*(f"str {bias}, {slots[total]}" for row in sums for total, bias in zip(row, sums[0], strict=True)))
        asm(*(f"mov {total}, #0" for total in slots))
        for _ in range(ahead):
            step()
        asm(f"ldr {spare}, [sp, #{_ROWS_END}]")
        asm.add(spare, spare, -(segments - 1) * segment_bytes)
        next_segment = asm.place(asm.label())
        with asm.repeated(segments):
            asm(f"str {spare}, [sp, #{_SEGMENT_END}]")
            self._loop_until(_SEGMENT_END, spare, trips / segments, unrolling, step)
            for total, slot in slots.items():
                asm(f"ldr {other}, {slot}", f"add {other}, {other}, {total}, asr #8", f"str {other}, {slot}")
                asm(f"mov {total}, #0")
            asm.add(spare, spare, segment_bytes)
            asm(f"ldr {other}, [sp, #{_ROWS_END}]", f"cmp {_ROWS}, {other}", f"bne {next_segment}")
        asm(*(f"ldr {total}, {slot}" for total, slot in slots.items()))

    def _unpack(self, weights: list[str], n: int, phase: int, unpacked: str, mask: str) -> str:
        """The register with output n's two halfwords for a phase."""
        if self.coding.is_paired:
            if phase:
                self.asm(f"sxtb16 {weights[n]}, {weights[n]}")
            return weights[n]
        if self.coding is Coding.BYTES:
            self.asm(f"sxtb16 {unpacked}, {weights[n]}" + (", ror #8" if phase else ""))
        else:
            shift = 8 * phase + 4 * (n % 2)
            self.asm(f"and {unpacked}, {mask}, {weights[n // 2]}" + (f", lsr #{shift}" if shift else ""))
        return unpacked

    def _finish(self, sums: list[list[str]], free: list[str], live: int) -> tuple[str, str]:
        """Requantise and store. Returns the registers that hold y and its end."""
        asm, requantiser = self.asm, self.tiles.requantiser
        y, y_end, zero_point, first, second = free[:5]
        asm(f"ldm sp, {register_list(free[: 5 if requantiser.is_shared else 3])}")
        for n in range(live):
            if not requantiser.is_shared:
                asm.load_next(_WEIGHTS, [first, second])
            for row, totals in enumerate(sums):
                if self.coding is Coding.PAIRS:
                    asm(f"asr {totals[n]}, {totals[n]}, #8")
                requantise(asm, requantiser, totals[n], first, second, zero_point)
                with within_reach(asm, y, row * self.product.stride + n, 1) as offset:
                    asm(f"strb {totals[n]}, [{y}, #{offset}]")
        asm.add(_WEIGHTS, _WEIGHTS, self.tiles.word_bytes(len(sums[0]) - live))
        return y, y_end
