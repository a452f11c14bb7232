"""The writer for Armv6-M, where most instructions reach only r0 to r7, and set the flags."""

from collections.abc import Iterator
from contextlib import contextmanager

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly

_NEAR = 120  # instructions that a conditional branch can go back over
_OPPOSITES = {"ne": "eq", "lo": "hs", "gt": "le"}


class Baseline(Assembly):
    """Its `move` and `add` change the flags. As on other cores, `function` saves nine registers."""

    def __init__(self) -> None:
        super().__init__(Isa.THUMB1)

    @contextmanager
    def function(self, *, stack_bytes: int = 0, vectors: bool = False) -> Iterator[None]:
        self("push {r4-r7, lr}", *(f"mov r{low}, r{low + 4}" for low in range(4, 8)), "push {r4-r7}")
        self(*[f"sub sp, #{stack_bytes}"] * bool(stack_bytes))
        yield
        self(*[f"add sp, #{stack_bytes}"] * bool(stack_bytes))
        self("pop {r4-r7}", *(f"mov r{low + 4}, r{low}" for low in range(4, 8)), "pop {r4-r7, pc}")

    def move(self, register: str, value: int) -> None:
        """Into a low register, a byte at a time."""
        if value < 0:
            self.move(register, ~value)
            self(f"mvns {register}, {register}")
        elif value < 256:
            self(f"movs {register}, #{value}")
        else:
            zeros = (value & -value).bit_length() - 1
            low = 0 if value >> zeros < 256 else value & 255
            shift = ((value - low) & -(value - low)).bit_length() - 1
            self.move(register, value >> shift)
            self(f"lsls {register}, {register}, #{shift}", *[f"adds {register}, #{low}"] * bool(low))

    def add(self, target: str, source: str, value: int, spare: str | None = None) -> None:
        """A high register, or a constant beyond a byte, needs a low `spare`."""
        if target != source:
            self(f"mov {target}, {source}")
        if value and abs(value) < 256 and target in (f"r{number}" for number in range(8)):
            self(f"{'adds' if value > 0 else 'subs'} {target}, #{abs(value)}")
        elif value:
            assert spare
            self.move(spare, value)
            self(f"add {target}, {spare}")

    def branch_back(self, condition: str, label: str) -> None:
        if [line.text for line in reversed(self._lines)].index(f"{label}:") < _NEAR:
            super().branch_back(condition, label)
            return
        beyond = self.label()
        self(f"b{_OPPOSITES[condition]} {beyond}", f"b {label}")
        self.place(beyond)


def writer_for(isa: Isa) -> Assembly:
    return Baseline() if isa is Isa.THUMB1 else Assembly(isa)
