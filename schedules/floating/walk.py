"""What the assembly bodies of a float tile share: the loops over its rows and its depth, and addresses in reach."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div

X, W, AFFINE, Y = "r0", "r1", "r2", "r3"  # X and Y are at the current tile's first row
_PUSHED = 36  # bytes, by `Assembly.function`
_UNSAVED = 16  # float registers


@dataclass(frozen=True)
class Operand:
    """A tile's rows of x, or its columns of w. Distances are in bytes."""

    base: str
    count: int
    stride: int  # from one to the next
    step: int  # along the depth
    is_half: bool = False


@dataclass(frozen=True)
class Walk:
    """The first argument on the stack counts the rows. `count` is what is expected of it, for the cost."""

    asm: Assembly
    count: float
    floats: int  # registers in use, from s0

    @property
    def _saved(self) -> int:
        """Whole vectors, as double registers."""
        return 2 * ceil_div(max(self.floats - _UNSAVED, 0), 4)

    def argument(self, index: int) -> str:
        return f"[sp, #{_PUSHED + 8 * self._saved + 4 * index}]"

    @contextmanager
    def tiles(self, rows: int, strides: Mapping[str, int]) -> Iterator[None]:
        """The whole function, around one tile's code, which may change r4 to r12 and lr.

        `strides` has the pointers that follow the rows.
        """
        asm, saved, slot = self.asm, f"{{d8-d{7 + self._saved}}}", self.argument(0)
        with asm.function():
            if self._saved:
                asm(f"vpush {saved}")
            top, end = asm.place(asm.label()), asm.label()
            tiles = -(-self.count // rows)
            with asm.repeated(tiles):
                yield
                asm(f"ldr r4, {slot}", f"subs r5, r4, #{rows}", f"ble {end}")
            with asm.repeated(tiles - 1):
                asm(f"cmp r5, #{rows}", "it gt", f"movgt r5, #{rows} @ the last tile overlaps the one before it")
                asm("sub r4, r4, r5", f"str r4, {slot}")
                for pointer, stride in strides.items():
                    if stride > 0 and stride.bit_count() == 1:
                        asm(f"add {pointer}, {pointer}, r5, lsl #{stride.bit_length() - 1}")
                    else:
                        asm.move("r6", stride)
                        asm(f"mla {pointer}, r5, r6, {pointer}")
                asm(f"b {top}")
            asm.place(end)
            if self._saved:
                asm(f"vpop {saved}")

    def along_depth(self, depth: float, is_fixed: bool, unrolling: int, products: Callable[[int], None]) -> None:
        """`products` takes so many steps. A depth that is not fixed is the second argument on the stack."""
        asm, (trips, rest) = self.asm, divmod(depth, unrolling)
        if is_fixed:
            if trips:
                with asm.loop("lr", int(trips)):
                    products(unrolling)
            if rest:
                products(int(rest))
            return
        whole, left = f"lsrs lr, lr, #{unrolling.bit_length() - 1}", f"ands lr, lr, #{unrolling - 1}"
        for counting, steps, expected in ((whole, unrolling, trips), (left, 1, rest)):
            asm(f"ldr lr, {self.argument(1)}", counting, f"beq {(done := asm.label())}")
            with asm.countdown("lr", expected):
                products(steps)
            asm.place(done)


class Reach:
    """Addresses at any distance from a pointer, for instructions whose offsets go no further than `limit`."""

    def __init__(self, asm: Assembly, pointer: str, spare: str, limit: int) -> None:
        self._asm, self._pointer, self._spare, self._limit = asm, pointer, spare, limit
        self._origin = 0

    def __call__(self, offset: int) -> str:
        if abs(offset - self._origin) > self._limit:
            self._asm.add(self._spare, self._pointer, offset - self._origin)
            self._pointer, self._origin = self._spare, offset
        return f"[{self._pointer}, #{offset - self._origin}]"
