"""The windows of a pool, in regions within which the borders cut them alike."""

import enum
import itertools
import math
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.fixed_point.fixed_factor import FixedFactor
from tvm_tiny.schedules.linear.patches import Patches, Sweep


class Field(enum.IntEnum):
    """The int32 words that describe a region."""

    INPUT = 0  # from the start of an image to the first element of the first window
    OUTPUT = 1
    LINES = 2  # of the result
    PIXELS = 3  # of the result, in each line
    ROWS = 4  # of each window, without padding
    COLUMNS = 5
    SKIP = 6  # from the end of one row of a window to the start of the next
    BIAS = 7  # what a sum or a maximum starts from
    MULTIPLIER = 8

    def at(self, pointer: str) -> str:
        """As an address in assembly."""
        return f"[{pointer}, #{4 * self.value}]"


@dataclass(frozen=True)
class Run:
    """Consecutive positions along one axis that have equally many taps inside the input, a stride apart."""

    position: int
    count: int
    start: int  # in the input
    taps: int


def runs(sweep: Sweep) -> list[Run]:
    """Every window must meet the input."""
    found, position = [], 0
    while position < sweep.positions:
        start = position * sweep.stride - sweep.before
        count = len(sweep.inside) if position in sweep.inside else 1
        found.append(Run(position, count, max(start, 0), min(start + sweep.taps, sweep.size) - max(start, 0)))
        position += count
    return found


def regions(patches: Patches) -> list[tuple[Run, Run]]:
    return list(itertools.product(runs(patches.vertical), runs(patches.horizontal)))


@dataclass(frozen=True)
class Average:
    """The sum of a window less its zero points, times a factor with TFLite Micro's two roundings."""

    multipliers: tuple[int, ...]  # one a region
    left: int
    right: int
    input_zero_point: int
    output_zero_point: int

    @classmethod
    def of(
        cls, patches: Patches, gain: float, input_zero_point: int, output_zero_point: int, counts_padding: bool = False
    ) -> "Average | None":
        """None if a sum could overflow.

        With a gain of one this is exactly the division that rounds ties away from zero. Multipliers are rounded up,
        so that no tie falls short, and the first rounding keeps enough bits not to make a tie of anything else.
        """
        window = patches.vertical.taps * patches.horizontal.taps
        counts = [window if counts_padding else rows.taps * columns.taps for rows, columns in regions(patches)]
        shift = FixedFactor.of(gain / min(counts) * 1.001).shift
        right = max(-shift, max(counts).bit_length() + 1)
        if gain / min(counts) < 2**-30 or not FixedFactor(0, right + shift).fits(255 * max(counts)):
            return None
        multipliers = tuple(math.ceil(gain * 2.0 ** (31 - shift) / count) for count in counts)
        return cls(multipliers, right + shift, right, input_zero_point, output_zero_point)


def describe_regions(patches: Patches, average: Average | None) -> np.ndarray:
    """int32 [regions, fields]."""
    records = []
    for index, (rows, columns) in enumerate(regions(patches)):
        record = {
            Field.INPUT: rows.start * patches.line_bytes + columns.start * patches.channels,
            Field.OUTPUT: (rows.position * patches.horizontal.positions + columns.position) * patches.channels,
            Field.LINES: rows.count,
            Field.PIXELS: columns.count,
            Field.ROWS: rows.taps,
            Field.COLUMNS: columns.taps,
            Field.SKIP: patches.line_bytes - columns.taps * patches.channels,
            Field.BIAS: -average.input_zero_point * rows.taps * columns.taps if average else -128,
            Field.MULTIPLIER: average.multipliers[index] if average else 0,
        }
        records.append([record[field] for field in Field])
    return np.array(records, np.int32)
