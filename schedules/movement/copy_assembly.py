"""Copies and fills for the cores that allow unaligned access, which differ only in how many bytes a load can move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.kernel.sizes import ceil_div

COPYING_ISAS = (Isa.THUMB2, Isa.DSP, Isa.HELIUM)
_UNROLLED_TRANSFERS = 12  # loads in a loop's body
_WORD_REGISTERS = ("r3", "r12", "r4", "r5")
_COUNTERS = ("lr", "r6", "r7", "r8")  # from the innermost loop outwards
MOST_AXES = len(_COUNTERS) - 1  # a long run takes a counter too
_SUFFIXES = {4: "", 2: "h", 1: "b"}


def copy_runs(run_bytes: int, axes: Sequence[tuple[int, int, int]], isa: Isa) -> Assembly:
    """(x, y). An axis is (count, step in x, step in y), and the innermost comes last."""
    copier = Copier(isa, run_bytes)
    copy = copier.run()
    for axis in reversed(axes):
        copy = copier.repeated(copy, *axis)
    return copier.function(copy)


def fill_bytes(size: int, isa: Isa) -> Assembly:
    """(y, value)"""
    asm = Assembly(isa)
    if isa is Isa.HELIUM:
        top, end = asm.label(), asm.label()
        asm("push {lr}", "vdup.8 q0, r1")
        asm.move("r2", size)
        asm(f"wlstp.8 lr, r2, {end}", f"{top}:")
        with asm.repeated(ceil_div(size, 16)):
            asm("vstrb.8 q0, [r0], #16", f"letp lr, {top}")
        asm(f"{end}:", "pop {pc}")
        return asm
    asm("bfi r1, r1, #8, #8", "bfi r1, r1, #16, #16")
    rounds, rest = divmod(size, 32)
    if rounds:
        with asm.loop("r2", rounds):
            asm(*["str r1, [r0], #4"] * 8)
    asm(*(f"str{_SUFFIXES[piece]} r1, [r0, #{offset}]" for offset, piece in _pieces(rest, 4)), "bx lr")
    return asm


def copy_cost(size: int, isa: Isa) -> int:
    """The instructions that copy a run of bytes."""
    if _uses_vectors(size, isa):
        return 2 * ceil_div(size, 16) + (size < 16)
    return 2 * len(_pieces(size, 4))


def _uses_vectors(size: int, isa: Isa) -> bool:
    return isa is Isa.HELIUM and size not in (1, 2, 4)


def _pieces(size: int, widest: int) -> list[tuple[int, int]]:
    """(offset, bytes) of transfers that cover a run. The last overlaps the one before where that saves one."""
    whole, rest = divmod(size, widest)
    pieces = [(index * widest, widest) for index in range(whole)]
    if rest == 3 and not whole and widest == 4:
        return [(0, 2), (2, 1)]
    if rest:
        pieces.append((size - widest, widest) if whole else (0, rest))
    return pieces


@dataclass(frozen=True)
class _Copy:
    """Code that is yet to be written."""

    emit: Callable[[], None]
    transfers: int
    loops: int = 0  # how deeply they nest in it


class _Pointer:
    """A register, and an offset that is added to it only when an instruction cannot hold it."""

    def __init__(self, asm: Assembly, register: str) -> None:
        self.asm, self.register, self.offset = asm, register, 0

    def address(self, offset: int, reach: int) -> str:
        if not -128 < self.offset + offset <= reach:
            self.asm.add(self.register, self.register, self.offset + offset)
            self.offset = -offset
        return f"[{self.register}, #{self.offset + offset}]"


class Copier:
    """Writes nested loops that copy runs of one size from r0 to r1, unrolling the short ones.

    A copy leaves each pointer's register plus its offset as it found them, unless it is `counted`.
    """

    def __init__(self, isa: Isa, run_bytes: int) -> None:
        self.asm, self.run_bytes = Assembly(isa), run_bytes
        self.vectors = _uses_vectors(run_bytes, isa)
        self.source, self.target = _Pointer(self.asm, "r0"), _Pointer(self.asm, "r1")

    def function(self, copy: _Copy) -> Assembly:
        """Saves only the registers that the copy uses, since calls are short."""
        saved = [*(() if self.vectors else _WORD_REGISTERS[2:]), *_COUNTERS[1 : copy.loops]]
        self.asm(f"push {register_list([*saved, 'lr'])}")
        self.prepare()
        with self.asm.streaming():
            copy.emit()
        self.asm(f"pop {register_list([*saved, 'pc'])}")
        return self.asm

    def prepare(self) -> None:
        if self.vectors and self.run_bytes < 16:
            self.asm(f"movs r3, #{self.run_bytes}", "vctp.8 r3")

    def run(self) -> _Copy:
        widest = 16 if self.vectors else 4
        pieces = _pieces(self.run_bytes, widest)
        if len(pieces) <= 2 * _UNROLLED_TRANSFERS:
            return _Copy(lambda: self._transfer(pieces), len(pieces))
        rounds, chunk = len(pieces) // _UNROLLED_TRANSFERS, pieces[:_UNROLLED_TRANSFERS]
        if rounds * len(chunk) * widest > self.run_bytes:
            rounds -= 1
        step = len(chunk) * widest
        loop = self.repeated(_Copy(lambda: self._transfer(chunk), len(chunk)), rounds, step, step)

        def emit() -> None:
            loop.emit()
            self._transfer(pieces[rounds * len(chunk) :])

        return _Copy(emit, len(pieces), loop.loops)

    def repeated(self, body: _Copy, count: int, source_step: int, target_step: int) -> _Copy:
        unrolled = count == 1 or count * body.transfers <= _UNROLLED_TRANSFERS

        def emit() -> None:
            if unrolled:
                for _ in range(count):
                    body.emit()
                    self._advance(source_step, target_step)
            else:
                with self.asm.loop(_COUNTERS[body.loops], count):
                    self._iteration(body, source_step, target_step)
            self._advance(-count * source_step, -count * target_step)

        return _Copy(emit, count * body.transfers, body.loops + (not unrolled))

    def counted(self, body: _Copy, count: str, source_step: int, target_step: int) -> _Copy:
        """Repeated as often as a register says, which is at least once."""

        def emit() -> None:
            counter = _COUNTERS[body.loops]
            self.asm(f"mov {counter}, {count}")
            with self.asm.countdown(counter):
                self._iteration(body, source_step, target_step)

        return _Copy(emit, body.transfers, body.loops + 1)

    def _iteration(self, body: _Copy, source_step: int, target_step: int) -> None:
        """The body of a loop, which must end with the offsets that it began with."""
        offsets = self.source.offset, self.target.offset
        body.emit()
        self._advance(source_step, target_step)
        for pointer, offset in zip((self.source, self.target), offsets, strict=True):
            self.asm.add(pointer.register, pointer.register, pointer.offset - offset)
            pointer.offset = offset

    def _advance(self, source_step: int, target_step: int) -> None:
        self.source.offset += source_step
        self.target.offset += target_step

    def _transfer(self, pieces: list[tuple[int, int]]) -> None:
        if self.vectors:
            for offset, size in pieces:
                source, target = self.source.address(offset, 127), self.target.address(offset, 127)
                if size == 16:
                    self.asm(f"vldrb.8 q0, {source}", f"vstrb.8 q0, {target}")
                else:
                    self.asm("vpstt", f"vldrbt.8 q0, {source}", f"vstrbt.8 q0, {target}")
            return
        for start in range(0, len(pieces), len(_WORD_REGISTERS)):  # consecutive loads pipeline
            for mnemonic, pointer in (("ldr", self.source), ("str", self.target)):
                for register, (offset, size) in zip(_WORD_REGISTERS, pieces[start:], strict=False):
                    self.asm(f"{mnemonic}{_SUFFIXES[size]} {register}, {pointer.address(offset, 4095)}")
