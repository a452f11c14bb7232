"""One channel of an image, copied with its padding into scratch, where a kernel's taps lie side by side."""

from dataclasses import dataclass

import numpy as np
from tvm import tirx

from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.sizes import round_up
from tvm_tiny.schedules.linear.patches import Patches, Sweep


@dataclass(frozen=True)
class Axis:
    """A sweep, and the bytes between neighbouring pixels along it in the layer's input and output."""

    sweep: Sweep
    input_step: int
    output_step: int

    @property
    def copied(self) -> int:
        return copied_pixels(self.sweep)

    def reach(self, positions: int) -> int:
        """The cells that so many consecutive positions cover."""
        return (positions - 1) * self.sweep.stride + self.sweep.span

    @property
    def cells(self) -> int:
        return self.reach(self.sweep.positions)


def copied_pixels(sweep: Sweep) -> int:
    """Those up to the last that the kernel meets."""
    return min(sweep.size, (sweep.positions - 1) * sweep.stride + sweep.span - sweep.before)


@dataclass(frozen=True)
class Plane:
    """Lines of `pitch` cells, one for each step along the major axis. The kernel's first position is at cell 0.

    Padding holds the input's zero point. That after a line doubles as that before the next.
    """

    major: Axis
    minor: Axis
    dtype: str
    alignment: int  # of each line, in cells
    transposed: bool  # lines are the image's columns

    @classmethod
    def of(cls, patches: Patches, outputs: int, dtype: str, alignment: int, transposed: bool) -> "Plane":
        vertical = Axis(patches.vertical, patches.line_bytes, patches.horizontal.positions * outputs)
        horizontal = Axis(patches.horizontal, patches.channels, outputs)
        major, minor = (horizontal, vertical) if transposed else (vertical, horizontal)
        return cls(major, minor, dtype, alignment, transposed)

    @property
    def offset(self) -> int:
        """What a cell adds to its pixel."""
        return 128 if self.dtype == "uint8" else 0

    @property
    def pitch(self) -> int:
        minor = self.minor
        cells = max(minor.sweep.before + minor.copied, minor.cells - minor.sweep.before, minor.sweep.span)
        return round_up(cells, self.alignment)

    @property
    def positions(self) -> tuple[int, int]:
        return self.major.sweep.positions, self.minor.sweep.positions

    @property
    def position_steps(self) -> tuple[int, int]:
        """In cells."""
        return self.major.sweep.stride * self.pitch, self.minor.sweep.stride

    @property
    def tap_steps(self) -> tuple[int, int]:
        """In cells."""
        return self.major.sweep.dilation * self.pitch, self.minor.sweep.dilation

    @property
    def tap_cells(self) -> np.ndarray:
        """[major taps, minor taps], from the kernel's position."""
        return np.tensordot(self.tap_steps, np.indices((self.major.sweep.taps, self.minor.sweep.taps)), 1)

    @property
    def first_pixel(self) -> int:
        """Its cell."""
        return self.major.sweep.before * self.pitch + self.minor.sweep.before

    @property
    def pixel_cells(self) -> int:
        """From the first pixel to the last."""
        return (self.major.copied - 1) * self.pitch + self.minor.copied

    @property
    def cells(self) -> int:
        return self.reach(self.positions)

    def reach(self, positions: tuple[int, int]) -> int:
        """The cells from the first to the last that a block of positions covers."""
        return (self.major.reach(positions[0]) - 1) * self.pitch + self.minor.reach(positions[1])

    def gather_definition(self) -> tirx.PrimFunc:
        """Copies at least one line, from a pixel of the input to its cell. It leaves the padding alone."""
        length, pitch, dtype, offset = self.minor.copied, self.pitch, self.dtype, self.offset
        line_step, step, cells = self.major.input_step, self.minor.input_step, self.pixel_cells
        span = (self.major.copied - 1) * line_step + (length - 1) * step + 1

        @T.prim_func
        def gather(x: T.Buffer((span,), "int8"), plane: T.Buffer((cells,), dtype), lines: T.int32) -> None:
            for line in range(lines):
                for i in range(length):
                    plane[line * pitch + i] = T.Cast(dtype, T.Cast("int32", x[line * line_step + i * step]) + offset)

        return gather
