"""A writer for the Thumb bodies of microkernels."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.machine.blocks import Line
from tvm_tiny.schedules.machine.instruction import is_instruction
from tvm_tiny.schedules.machine.scheduler import call_cost, scheduled_lines

_LABEL = re.compile(r"<(\d+)>")


class Assembly:
    """The whole body of a naked function, from its prologue to its return.

    Text after `@` in a line is a comment, and reaches the generated C as one. Write the instructions in any order
    that is right: those between two labels are ordered again for the core. For the cost to be right, a loop that is
    not made by `loop` or `countdown` must be written inside `repeated`.
    """

    def __init__(self, isa: Isa, lines: Sequence[Line] = ()) -> None:
        self.isa = isa
        self._lines = list(lines)
        self._labels = 0
        self._times = 1.0
        self._stream = 0

    def __call__(self, *lines: str) -> None:
        self._lines += [Line(text, self._times, self._stream) for text in lines]

    @contextmanager
    def repeated(self, times: float) -> Iterator[None]:
        """What is written here runs so many times, on average, for each time that the code around it does."""
        outer, self._times = self._times, self._times * times
        yield
        self._times = outer

    @contextmanager
    def streaming(self) -> Iterator[None]:
        """Nothing that is stored here is loaded here, so a load may go ahead of an earlier store."""
        outer, self._stream = self._stream, len(self._lines) + 1
        yield
        self._stream = outer

    def label(self) -> str:
        """A new label, to be used in branches and given once to `place`."""
        self._labels += 1
        return f"<{self._labels}>"

    def place(self, label: str) -> str:
        self(f"{label}:")
        return label

    @contextmanager
    def function(self, *, stack_bytes: int = 0, vectors: bool = False) -> Iterator[None]:
        """Save r4 to r11 and lr, and q4 to q7 if `vectors`; reserve `stack_bytes` at sp; undo both and return."""
        self("push {r4-r11, lr}")
        if vectors:
            self("vpush {d8-d15}")
        if stack_bytes:
            self(f"sub sp, sp, #{stack_bytes}")
        yield
        if stack_bytes:
            self(f"add sp, sp, #{stack_bytes}")
        if vectors:
            self("vpop {d8-d15}")
        self("pop {r4-r11, pc}")

    @contextmanager
    def loop(self, counter: str, count: int) -> Iterator[None]:
        """Run the body `count` times, at least once."""
        assert count >= 1
        if count == 1:
            yield
            return
        self.move(counter, count)
        with self.countdown(counter, count):
            yield

    @contextmanager
    def countdown(self, counter: str, expected: float = 1) -> Iterator[None]:
        """Run the body as often as the register says, which is about `expected` times, and at least once.

        On Helium a counter of lr makes it a low-overhead loop.
        """
        top = self.place(self.label())
        with self.repeated(expected):
            yield
            if self.isa is Isa.HELIUM and counter == "lr":
                self(f"le lr, {top}")
            else:
                self(f"subs {counter}, {counter}, #1")
                self.branch_back("ne", top)

    def branch_back(self, condition: str, label: str) -> None:
        self(f"b{condition} {label}")

    def repeat_step(self, counter: str, steps: int, copies: int, step: Callable[[], None]) -> None:
        """Run `step` so many times, from at most `copies` copies of its code."""
        ahead, unrolling, trips = split_steps(steps, copies)
        for _ in range(ahead):
            step()
        if trips:
            with self.loop(counter, trips):
                for _ in range(unrolling):
                    step()

    def load_next(self, pointer: str, registers: Sequence[str]) -> None:
        """Load aligned words into registers in ascending order, advancing the pointer."""
        self(f"ldm {pointer}!, {register_list(registers)}" if registers[1:] else f"ldr {registers[0]}, [{pointer}], #4")

    def move(self, register: str, value: int) -> None:
        """Load any 32-bit constant, leaving the flags alone."""
        word = value & 0xFFFFFFFF
        if word >= 0xFFFFFF00:
            self(f"mvn {register}, #{~word & 0xFF}")
            return
        self(f"movw {register}, #{word & 0xFFFF}")
        if word >> 16:
            self(f"movt {register}, #{word >> 16}")

    def add(self, target: str, source: str, value: int, spare: str | None = None) -> None:
        """target = source + any constant, leaving the flags alone. Only Armv6-M needs a spare register."""
        mnemonic, rest = ("add", value) if value >= 0 else ("sub", -value)
        pieces = [piece for piece in (rest & 0xFFF, rest & 0xFF000, rest & 0xFF00000, rest & 0xF0000000) if piece]
        if not pieces and target != source:
            self(f"mov {target}, {source}")
        for piece in pieces:
            self(f"{mnemonic} {target}, {source}, #{piece}")
            source = target

    def written(self) -> tuple[Line, ...]:
        """The body as it was written, with numeric local labels, which cannot clash however functions are linked."""
        placed: set[str] = set()

        def reference(label: re.Match[str]) -> str:
            return label[1] + ("b" if label[0] in placed else "f")

        def resolved(text: str) -> str:
            if _LABEL.fullmatch(text[:-1]):
                placed.add(text[:-1])
                return f"{text[1:-2]}:"
            return _LABEL.sub(reference, text)

        return tuple(line._replace(text=resolved(line.text)) if "<" in line.text else line for line in self._lines)

    def lines(self, core: Core) -> list[str]:
        """The body, in the order that suits the core."""
        return scheduled_lines(self.written(), self.isa, core)

    def cost(self, core: Core) -> Cost:
        """Of one call."""
        return call_cost(self.written(), self.isa, core)

    def code_bytes(self, core: Core) -> int:
        """An upper bound: beyond Armv6-M, too, some instructions take two bytes."""
        return (2 if self.isa is Isa.THUMB1 else 4) * sum(map(is_instruction, self.lines(core)))


def split_steps(steps: int, copies: int) -> tuple[int, int, int]:
    """(steps ahead of a loop, steps a trip, trips), with the fewest trips that `copies` copies of a step allow."""
    if steps <= copies:
        return steps, 0, 0
    unrolling = next(size for size in range(copies, 0, -1) if size + steps % size <= copies)
    return steps % unrolling, unrolling, steps // unrolling


def register_list(registers: Sequence[str]) -> str:
    return "{" + ", ".join(registers) + "}"
