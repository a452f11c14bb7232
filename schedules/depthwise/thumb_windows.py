"""The bodies of `depthwise.windows` for cores without SIMD. Neighbouring products differ in sum, so none pair."""

from collections.abc import Iterator
from contextlib import contextmanager

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.thumb.baseline import Baseline
from tvm_tiny.schedules.thumb.requantisation import requantise, requantise_baseline

from .window import RECORD, Window, X, Y

GROUP = 4

_SUMS = ("r4", "r5", "r6", "r7")


def assembly(window: Window) -> Assembly:
    """(x, records, y)"""
    return _mainline(window) if window.requantiser.has_long_multiply else _baseline(window)


def _mainline(window: Window) -> Assembly:
    asm = Assembly(Isa.THUMB2)

    def take_tap() -> None:
        for first in (0, 2):
            pairs = list(enumerate((("r8", "r9"), ("r10", "r11")), first))
            for channel, (pixel, weight) in pairs:
                asm(f"ldrsb {pixel}, [{X}, #{channel}]", f"ldrsb {weight}, [{RECORD}, #{channel}]")
            asm(*(f"mla {_SUMS[channel]}, {pixel}, {weight}, {_SUMS[channel]}" for channel, (pixel, weight) in pairs))
        asm.add(X, X, window.tap_step)
        asm.add(RECORD, RECORD, GROUP)

    def finish() -> None:
        for total in _SUMS:
            asm.load_next(RECORD, ["r8", "r9"])
            requantise(asm, window.requantiser, total, "r8", "r9", "r10")
            asm(f"strb {total}, [{Y}], #1")

    with asm.function():
        window.walk(asm, lambda: asm.load_next(RECORD, _SUMS), take_tap, finish)
    return asm


class _Crowded(Baseline):
    """Leaves r3 as the only low register that loops and additions take."""

    def add(self, target: str, source: str, value: int, spare: str | None = "r3") -> None:
        super().add(target, source, value, spare)

    @contextmanager
    def loop(self, counter: str, count: int) -> Iterator[None]:
        if count == 1:
            yield
            return
        high = "r11" if counter == "r3" else counter
        self.move("r3", count)
        with self.countdown("r3", count):
            self(f"mov {high}, r3")
            yield
            self(f"mov r3, {high}")


def _baseline(window: Window) -> Assembly:
    asm = _Crowded()

    def start() -> None:
        asm(f"mov r10, {Y}")
        asm.load_next(RECORD, _SUMS)

    def take_tap() -> None:
        for channel, total in enumerate(_SUMS):
            asm(f"ldrb r2, [{X}, #{channel}]", "sxtb r2, r2", f"ldrb r3, [{RECORD}, #{channel}]", "sxtb r3, r3")
            asm("muls r2, r3", f"adds {total}, {total}, r2")
        asm.add(X, X, window.tap_step)
        asm.add(RECORD, RECORD, GROUP)

    def finish() -> None:
        """Requantising takes six low registers, so the input's pointer and the last sum wait in high ones."""
        asm(f"mov r8, {X}", "mov r9, r7")
        for channel, total in enumerate((*_SUMS[:-1], _SUMS[0])):
            asm(*[f"mov {total}, r9"] * (channel == GROUP - 1))
            requantise_baseline(asm, window.requantiser, total, (RECORD, 8 * channel), (X, "r2", "r3", "r7"))
            asm(f"mov {Y}, r10", f"strb {total}, [{Y}, #{channel}]")
        asm(f"mov {X}, r8", f"adds {Y}, #{GROUP}", f"adds {RECORD}, #{8 * GROUP}")

    with asm.function():
        window.walk(asm, start, take_tap, finish)
    return asm
