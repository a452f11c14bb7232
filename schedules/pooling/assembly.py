"""The loops that the DSP and Helium bodies of a pool share. A body takes (x, region, y) and does one line."""

import abc
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.linear.patches import Patches

from .windows import Field, regions

MIN_CHANNELS = 4
_CALL_COST = 12
X, REGION, Y, TAP, PIXELS, BLOCKS, ROWS, COLUMNS = "r0", "r1", "r2", "r3", "r8", "r9", "r10", "lr"
VALUE, SPARE = "r11", "r12"  # these, r4 to r7 and the vectors are the reduction's


@dataclass(frozen=True)
class Reduction(abc.ABC):
    """What happens to a block of `width` neighbouring channels of one window."""

    low: int
    high: int

    @abc.abstractmethod
    def widths(self, channels: int) -> list[int]:
        """The blocks that it can do, in ascending order."""

    def prepare(self, asm: Assembly, width: int) -> None:  # noqa: B027
        """Once a call."""

    @abc.abstractmethod
    def start(self, asm: Assembly, width: int) -> None: ...

    @abc.abstractmethod
    def take(self, asm: Assembly, width: int) -> None:
        """The pixel at TAP."""

    @abc.abstractmethod
    def store(self, asm: Assembly, width: int) -> None:
        """At Y, which moves on."""


def pool_line(patches: Patches, reduction: Reduction, isa: Isa, expected: tuple[int, int, int] = (1, 1, 1)) -> Assembly:
    """`expected` are the pixels, and the rows and columns of a window, for the cost."""
    asm, channels = Assembly(isa), patches.channels
    blocks = _blocks(reduction, channels)
    with asm.function(vectors=isa is Isa.HELIUM):
        reduction.prepare(asm, blocks[0][0])
        asm(f"ldr {PIXELS}, {Field.PIXELS.at(REGION)}")
        with asm.countdown(PIXELS, expected[0]):
            for width, count, overlap in blocks:
                asm.add(X, X, -overlap)
                asm.add(Y, Y, -overlap)
                with asm.loop(BLOCKS, count):
                    reduction.start(asm, width)
                    _each_tap(asm, reduction, width, channels, *expected[1:])
                    reduction.store(asm, width)
                    asm.add(X, X, width)
            asm.add(X, X, (patches.horizontal.stride - 1) * channels)
    return asm


def pool_cost(patches: Patches, reduction: Reduction, core: Core) -> Estimate:
    return patches.images * sum(
        rows.count
        * (_CALL_COST + pool_line(patches, reduction, core.isa, (columns.count, rows.taps, columns.taps)).cost(core))
        for rows, columns in regions(patches)
    )


def _blocks(reduction: Reduction, channels: int) -> list[tuple[int, int, int]]:
    """(width, how many, overlap). The last block may step back and repeat some channels."""
    widths = [width for width in reduction.widths(channels) if width <= channels]
    whole, rest = divmod(channels, widths[-1])
    last = next(width for width in widths if width >= rest)
    return [(widths[-1], whole, 0)] + ([(last, 1, last - rest)] if rest else [])


def _each_tap(asm: Assembly, reduction: Reduction, width: int, channels: int, rows: int, columns: int) -> None:
    asm(f"mov {TAP}, {X}", f"ldr {ROWS}, {Field.ROWS.at(REGION)}")
    with asm.countdown(ROWS, rows):
        asm(f"ldr {COLUMNS}, {Field.COLUMNS.at(REGION)}")
        with asm.countdown(COLUMNS, columns):
            reduction.take(asm, width)
            asm.add(TAP, TAP, channels)
        asm(f"ldr {SPARE}, {Field.SKIP.at(REGION)}", f"add {TAP}, {TAP}, {SPARE}")
