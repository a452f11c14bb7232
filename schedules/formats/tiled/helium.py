"""Rows times WeightTiles with VMLADAVA, whose sums must be in the eight even core registers."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.requantisation import clamp, needs_spare, rescale
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .weight_tiles import Coding, TiledProduct

TILE_SHAPES = ((2, 4), (1, 8))  # (rows, outputs)

WEIGHTS, ROWS, SPARE = "r1", ("r3", "r5"), "r11"
_Y, _TILES = "r7", "r9"  # a narrowing store needs a low register
_SUMS = ("r0", "r2", "r4", "r6", "r8", "r10", "r12", "lr")
# q4 and q5 hold weights, and then sums. Until the words are loaded, their vectors can take activations too.
_ACTIVATIONS = ("q0", "q1", "q2", "q3")
_TOTALS, _FIRST, _SECOND = ("q4", "q5"), "q6", "q7"
_X, _ZERO_POINT, _FRAME_BYTES = 0, 4, 12
_COUNT = _FRAME_BYTES + 100  # the fifth argument, beyond the saved registers
_MAX_OFFSET = 127


def tiled_product(product: TiledProduct) -> Assembly:
    """Its count of instructions is for one tile of rows."""
    return ProductWriter(product).write()


class ProductWriter:
    """The rows' last steps stay in vector registers, as many as fit.

    The others are streamed from x, or from a copy if y may overwrite x.
    """

    def __init__(self, product: TiledProduct, may_hold_rows: bool = True) -> None:
        self.product, self.tiles, self.rows = product, product.tiles, product.rows
        self.requantiser = product.tiles.requantiser
        self.asm = Assembly(Isa.HELIUM)
        self.steps = ceil_div(self.tiles.depth, 16)
        # Shared requantisation words stay in their registers, so the rounding may need another.
        is_shared, free = self.requantiser.is_shared, list(_ACTIVATIONS)
        self.spare = free.pop() if is_shared and needs_spare(self.requantiser) else _FIRST
        self.streaming = [_FIRST, _SECOND][: self.rows]
        if is_shared and self.rows * self.steps > len(free):
            self.streaming, free = free[: self.rows], free[self.rows :]
        held_steps = min(len(free) // self.rows, self.steps) if may_hold_rows else 0
        self.held = [free[step * self.rows : (step + 1) * self.rows] for step in range(held_steps)]
        self.streamed_bytes = 16 * (self.steps - held_steps) if held_steps else self.tiles.depth
        self.copies_rows = product.in_place and self.streamed_bytes > 0

    def write(self) -> Assembly:
        asm, tiles, row_step = self.asm, self.tiles, self.product.row_step
        with asm.function(stack_bytes=_FRAME_BYTES, vectors=True):
            asm(f"mov {_Y}, r2", f"str r0, [sp, #{_X}]" if self.copies_rows else f"mov {ROWS[0]}, r0")
            if self.rows > 1:
                asm.add(ROWS[1], ROWS[0], 16 * (self.steps - len(self.held)) if self.copies_rows else row_step)
            self.read_header()
            next_rows = asm.place(asm.label())
            with asm.repeated(1):
                self._fetch_rows()
                for count, width, live in tiles.spans:
                    sums = [_SUMS[row * width : (row + 1) * width] for row in range(self.rows)]
                    with asm.loop(_TILES, count):
                        self._start(sums)
                        self.accumulate(sums, self.product.copies_for(live))
                        self._finish(sums, live)
                if not self.copies_rows:
                    self.move_rows(self.rows * row_step)
                asm.add(_Y, _Y, self.rows * self.product.stride - tiles.outputs)
                asm.add(WEIGHTS, WEIGHTS, -tiles.tiles_bytes)
                asm(f"ldr r0, [sp, #{_COUNT}]", "subs r0, r0, #1", f"str r0, [sp, #{_COUNT}]", f"bne {next_rows}")
        return asm

    def restore_zero_point(self) -> None:
        self.asm(f"ldr {SPARE}, [sp, #{_ZERO_POINT}]")

    def read_header(self) -> None:
        self.asm(f"ldr {SPARE}, [{WEIGHTS}], #4", f"str {SPARE}, [sp, #{_ZERO_POINT}]")
        if self.requantiser.is_shared:
            self.asm(f"ldm {WEIGHTS}!, {{r0, r2}}", f"vdup.32 {_FIRST}, r0", f"vdup.32 {_SECOND}, r2")

    def move_rows(self, distance: int) -> None:
        for pointer in ROWS[: self.rows]:
            self.asm.add(pointer, pointer, distance)

    def load_rows(self, vectors: list[str], offset: int | None, size: int) -> None:
        """One step of each row, at an offset or else advancing. Lanes past the row's end are zero, and not read."""
        is_predicated = size < 16 and not self.copies_rows
        if is_predicated:
            self.asm("vps" + "t" * self.rows)
        for vector, pointer in zip(vectors, ROWS, strict=False):
            address = f"[{pointer}], #16" if offset is None else f"[{pointer}, #{offset}]"
            self.asm(f"vldrb{'t' * is_predicated}.u8 {vector}, {address}")

    def _fetch_rows(self) -> None:
        asm, depth = self.asm, self.tiles.depth
        if depth % 16:
            asm(f"movs r0, #{depth % 16}", "vctp.8 r0")
        if self.copies_rows:
            self._copy_rows()
            return
        moved = self.streamed_bytes if self.held and 16 * (self.steps - 1) > _MAX_OFFSET else 0
        self.move_rows(moved)
        for vectors, start in zip(self.held, range(self.streamed_bytes, depth, 16), strict=True):
            self.load_rows(vectors, start - moved, depth - start)
        self.move_rows(-moved)

    def _copy_rows(self) -> None:
        asm, depth = self.asm, self.tiles.depth

        def load(vector: str, start: int) -> None:
            size = min(depth - start, 16)
            asm(*["vpst"] * (size < 16), f"vldrb{'t' * (size < 16)}.u8 {vector}, [r0], #{size}")

        def copy(start: int = 0) -> None:
            load(_TOTALS[0], start)
            asm(f"vstrb.8 {_TOTALS[0]}, [r2], #16")

        asm(f"ldr r0, [sp, #{_X}]", f"mov r2, {ROWS[0]}")
        whole, rest = divmod(self.streamed_bytes, 16)
        for row in range(self.rows):
            asm.repeat_step("lr", whole, min(self.product.copies, 4), copy)
            if rest:
                copy(16 * whole)
            for vectors, start in zip(self.held, range(self.streamed_bytes, depth, 16), strict=True):
                load(vectors[row], start)
            asm.add("r0", "r0", self.product.row_step - depth)
        asm(f"str r0, [sp, #{_X}]")

    def _start(self, sums: list[tuple[str, ...]]) -> None:
        for row in sums[:-1]:
            self.asm(f"ldm {WEIGHTS}, {register_list(row)}" if row[1:] else f"ldr {row[0]}, [{WEIGHTS}]")
        self.asm.load_next(WEIGHTS, sums[-1])

    def accumulate(self, sums: list[tuple[str, ...]], copies: int) -> None:
        """Add a tile's products to its sums. Leaves the rows' pointers as they were, and the zero point in SPARE."""
        whole, rest = divmod(self.streamed_bytes, 16)

        def step(offset: int | None = None, size: int = 16) -> None:
            self.load_rows(self.streaming, offset, size)
            self._multiply(sums, self.streaming, size)

        if whole <= copies and self.streamed_bytes <= _MAX_OFFSET + 1:
            for start in range(0, self.streamed_bytes, 16):
                step(start, self.streamed_bytes - start)
        else:
            self.asm.repeat_step(SPARE, whole, copies, step)
            if rest:
                step(0, rest)
            self.move_rows(-16 * whole)
            if whole > copies:
                self.restore_zero_point()
        for vectors, start in zip(self.held, range(self.streamed_bytes, self.tiles.depth, 16), strict=True):
            self._multiply(sums, vectors, self.tiles.depth - start)

    def _multiply(self, sums: list[tuple[str, ...]], vectors: list[str], size: int) -> None:
        asm, step_bytes = self.asm, 16 if size >= 16 else self.tiles.last_step_bytes
        for n in range(len(sums[0])):
            weights = _TOTALS[n % 2]
            if self.tiles.coding is Coding.BYTES:
                asm(f"vldrb.u8 {weights}, [{WEIGHTS}], #{step_bytes}")
            elif n % 2:
                asm(f"vshr.s8 {weights}, {weights}, #4")
            else:
                asm(f"vldrb.u8 {_TOTALS[1]}, [{WEIGHTS}], #{step_bytes}")
                asm(f"vshl.i8 {weights}, {_TOTALS[1]}, #4", f"vshr.s8 {weights}, {weights}, #4")
            asm(*(f"vmladava.s8 {row[n]}, {vector}, {weights}" for row, vector in zip(sums, vectors, strict=True)))

    def _finish(self, sums: list[tuple[str, ...]], live: int) -> None:
        asm, requantiser, width = self.asm, self.requantiser, len(sums[0])
        totals = _TOTALS[: self.rows]
        for first in range(0, live, 4):
            for total, row in zip(totals, sums, strict=True):
                lanes = (*row[first : first + 4], *[SPARE] * 3)
                asm(f"vmov {total}[2], {total}[0], {lanes[0]}, {lanes[2]}")  # the lower lane comes first
                if first + 1 < live:
                    asm(f"vmov {total}[3], {total}[1], {lanes[1]}, {lanes[3]}")
            if not requantiser.is_shared:
                advance = 16 if first + 4 < live else 8 * width - 4 * first
                asm(f"vldrw.u32 {_SECOND}, [{WEIGHTS}, #{4 * width}]", f"vldrw.u32 {_FIRST}, [{WEIGHTS}], #{advance}")
            rescale(asm, requantiser, totals, (_FIRST, _SECOND), self.spare, SPARE)
            clamp(asm, requantiser, totals, self.spare)
            self._store(totals, min(4, live - first))

    def _store(self, totals: tuple[str, ...], count: int) -> None:
        """The first two sums' registers are free by now."""
        asm, stride = self.asm, self.product.stride
        addresses = [f"[{_Y}], #{count}", f"[{_Y}, #{stride}]" if stride <= _MAX_OFFSET else "[r2]"]
        if self.rows > 1 and stride > _MAX_OFFSET:
            asm.add("r2", _Y, stride)
        if count < 4:
            asm(f"movs r0, #{count}", "vctp.32 r0", "vps" + "t" * self.rows)
        for total, address in reversed(list(zip(totals, addresses, strict=False))):
            asm(f"vstrb{'t' * (count < 4)}.32 {total}, {address}")
