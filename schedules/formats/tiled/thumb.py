"""Rows times interleaved WeightTiles, on cores without SIMD.

Scratch holds, for each step of four activations, each row's two pairs. A word of weights is split once for all rows.
"""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.streaming import within_reach
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list, split_steps
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.thumb.baseline import writer_for
from tvm_tiny.schedules.thumb.pairs import load_constants, load_pairs, multiply_pair, split_word
from tvm_tiny.schedules.thumb.requantisation import requantise, requantise_baseline

from .weight_tiles import TiledProduct

# (rows, outputs) that fit the registers.
TILE_SHAPES = {Isa.THUMB1: ((3, 1), (2, 1), (1, 1)), Isa.THUMB2: ((6, 1), (4, 1), (2, 2), (1, 2))}

_X, _PACKED, _Y, _SCRATCH, _Y_END, _LOOP_END, _OFFSET = (f"[sp, #{4 * word}]" for word in range(7))
_FRAME_BYTES = 28
_COUNT = f"[sp, #{_FRAME_BYTES + 36}]"  # the fifth argument, beyond the saved registers
_ROWS = "r3"


def tiled_product(isa: Isa, product: TiledProduct) -> Assembly:
    """Its cost is for one tile of rows."""
    return (_BaselineWriter if isa is Isa.THUMB1 else _Writer)(isa, product).write()


class _Writer:
    """For Armv7-M."""

    weights = "r1"
    _FREE = ("r0", "r2", *(f"r{number}" for number in range(4, 13)), "lr")

    def __init__(self, isa: Isa, product: TiledProduct) -> None:
        self.product, self.tiles, self.rows, self.asm = product, product.tiles, product.rows, writer_for(isa)

    def write(self) -> Assembly:
        asm, tiles, product = self.asm, self.tiles, self.product
        with asm.function(stack_bytes=_FRAME_BYTES):
            asm(*(f"str r{index}, {slot}" for index, slot in enumerate((_X, _PACKED, _Y, _SCRATCH))))
            asm("ldr r4, [r1] @ the zero point")
            asm.add("r4", "r4", -tiles.requantiser.low * (asm.isa is Isa.THUMB1))
            asm(f"str r4, {_OFFSET}")
            load_constants(asm, "r4")
            next_rows = asm.place(asm.label())
            self._prepare_rows()
            asm(f"ldr r4, {_Y}", f"ldr r5, {_PACKED}")
            asm.add("r4", "r4", tiles.outputs - tiles.outputs % tiles.width, "r6")
            asm(f"str r4, {_Y_END}")
            asm.add(self.weights, "r5", tiles.header_bytes, "r6")
            for count, width, live in tiles.spans:
                self._tiles(count, width, live)
            asm(f"ldr r4, {_Y}")
            asm.add("r4", "r4", self.rows * product.stride - tiles.outputs, "r6")
            asm(f"str r4, {_Y}", f"ldr r4, {_COUNT}", "subs r4, r4, #1", f"str r4, {_COUNT}")
            asm.branch_back("ne", next_rows)
        return asm

    def _prepare_rows(self) -> None:
        asm, (steps, rest), pitch = self.asm, divmod(self.tiles.depth, 4), 8 * self.rows

        def step(size: int = 4) -> None:
            load_pairs(asm, ("r4", "r5"), "r6", "r0", 0, size)
            asm("str r4, [r2]", "str r5, [r2, #4]", f"adds r0, #{size}", f"adds r2, #{pitch}")

        asm(f"ldr r0, {_X}", f"ldr {_ROWS}, {_SCRATCH}")
        with asm.loop("r1", self.rows):
            asm(f"movs r2, {_ROWS}", f"adds {_ROWS}, #8")
            asm.repeat_step("r7", steps, min(self.product.copies, 4), step)
            if rest:
                step(rest)
            asm.add("r0", "r0", self.product.row_step - self.tiles.depth, "r6")
        asm(f"str r0, {_X}", f"ldr r0, {_SCRATCH}")
        asm.add("r0", "r0", self.product.scratch_bytes, "r6")
        self._keep_loop_end("r0")

    def _tiles(self, count: int, width: int, live: int) -> None:
        asm = self.asm
        ahead, unrolling, trips = split_steps(ceil_div(self.tiles.depth, 4), self.product.copies_for(live))
        sums, free = self._registers(width)
        next_tile = asm.place(asm.label())
        with asm.repeated(count):
            asm(f"ldr {_ROWS}, {_SCRATCH}")
            self._start(sums)
            self._steps(ahead, sums, free)
            if trips:
                next_steps = asm.place(asm.label())
                with asm.repeated(trips):
                    self._steps(unrolling, sums, free)
                    asm(f"cmp {_ROWS}, {self._loop_end(free[0])}")
                    asm.branch_back("ne", next_steps)
            y = self._finish(sums, free, live)
            asm(f"adds {y}, #{live}", f"str {y}, {_Y}")
            if count > 1:
                asm(f"ldr {_ROWS}, {_Y_END}", f"cmp {y}, {_ROWS}")
                asm.branch_back("ne", next_tile)

    def _registers(self, width: int) -> tuple[list[list[str]], list[str]]:
        """The sums by row, and the others."""
        free, held = self._FREE[: -self.rows * width], self._FREE[-self.rows * width :]
        return [list(held[row * width : (row + 1) * width]) for row in range(self.rows)], list(free)

    def _keep_loop_end(self, register: str) -> None:
        self.asm(f"str {register}, {_LOOP_END}")

    def _loop_end(self, spare: str) -> str:
        self.asm(f"ldr {spare}, {_LOOP_END}")
        return spare

    def _start(self, sums: list[list[str]]) -> None:
        self.asm.load_next(self.weights, sums[0])
        self.asm(*(f"mov {total}, {bias}" for row in sums[1:] for total, bias in zip(row, sums[0], strict=True)))

    def _steps(self, count: int, sums: list[list[str]], free: list[str]) -> None:
        asm, width = self.asm, len(sums[0])
        firsts, seconds, free = free[:width], free[width : 2 * width], free[2 * width :]
        spare, loaded = (free[0], free[1:]) if width > 1 else (None, free)
        uses = [(totals, weights) for totals in sums for weights in (firsts, seconds)]
        for _ in range(count):
            asm.load_next(self.weights, seconds)
            for first, second in zip(firsts, seconds, strict=True):
                split_word(asm, first, second)
            for start in range(0, len(uses), len(loaded)):
                asm.load_next(_ROWS, loaded[: len(uses) - start])
                for pair, (totals, weights) in zip(loaded, uses[start:], strict=False):
                    for n in range(width):
                        multiply_pair(asm, totals[n], pair, weights[n], spare if n < width - 1 else None)

    def _finish(self, sums: list[list[str]], free: list[str], live: int) -> str:
        """Requantise and store. Returns the register that holds y."""
        asm, requantiser, (y, first, second, spare, zero_point) = self.asm, self.tiles.requantiser, free[:5]
        asm(f"ldr {y}, {_Y}", f"ldr {zero_point}, {_OFFSET}")
        if requantiser.is_shared:
            asm(f"ldr {first}, {_PACKED}", f"ldrd {first}, {second}, [{first}, #4]")
        for n in range(live):
            if not requantiser.is_shared:
                asm.load_next(self.weights, [first, second])
            for row, totals in enumerate(sums):
                requantise(asm, requantiser, totals[n], first, second, spare, zero_point)
                with within_reach(asm, y, row * self.product.stride + n, 1) as offset:
                    asm(f"strb {totals[n]}, [{y}, #{offset}]")
        asm.add(self.weights, self.weights, self.tiles.word_bytes(len(sums[0]) - live))
        return y


class _BaselineWriter(_Writer):
    """For Armv6-M, whose eight low registers hold three sums, the rows' pointer, and two pairs of each operand."""

    weights = "r10"

    def _registers(self, width: int) -> tuple[list[list[str]], list[str]]:
        return [[total] for total in ("r0", "r2", "r4")[: self.rows]], ["r1", "r5", "r6", "r7"]

    def _keep_loop_end(self, register: str) -> None:
        self.asm(f"mov r11, {register}")

    def _loop_end(self, spare: str) -> str:
        return "r11"

    def _start(self, sums: list[list[str]]) -> None:
        (bias,), *others = sums
        self.asm(f"mov r1, {self.weights}", f"ldm r1!, {{{bias}}}", f"mov {self.weights}, r1")
        self.asm(*(f"movs {total}, {bias}" for (total,) in others))

    def _steps(self, count: int, sums: list[list[str]], free: list[str]) -> None:
        asm, (one, other, first, second) = self.asm, free
        for step in range(count):
            asm(f"mov {one}, {self.weights}", f"ldr {second}, [{one}, #{4 * step}]")
            split_word(asm, first, second)
            for (total,) in sums:
                asm(f"ldm {_ROWS}!, {register_list([one, other])}")
                multiply_pair(asm, total, one, first)
                multiply_pair(asm, total, other, second)
        asm.add(self.weights, self.weights, 4 * count, one)

    def _finish(self, sums: list[list[str]], free: list[str], live: int) -> str:
        asm, requantiser, (y, offset, *_) = self.asm, self.tiles.requantiser, free
        asm(f"ldr {_ROWS}, {_PACKED}" if requantiser.is_shared else f"mov {_ROWS}, {self.weights}")
        asm.add(self.weights, self.weights, self.tiles.word_bytes(1), y)
        for (total,) in sums:
            requantise_baseline(asm, requantiser, total, (_ROWS, 4 * requantiser.is_shared), free, _OFFSET)
        asm(f"ldr {y}, {_Y}")
        for row, (total,) in enumerate(sums):
            if row:
                asm.move(offset, row * self.product.stride)
            asm(f"strb {total}, [{y}, {offset if row else '#0'}]")
        return y
