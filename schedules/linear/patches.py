"""The patches of input that a convolution multiplies by its weights."""

from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.kernel.sizes import ceil_div


@dataclass(frozen=True)
class Sweep:
    """How a kernel moves along one axis of the input."""

    size: int
    taps: int
    stride: int = 1
    dilation: int = 1
    before: int = 0  # padding
    after: int = 0

    @property
    def span(self) -> int:
        return (self.taps - 1) * self.dilation + 1

    @property
    def positions(self) -> int:
        return (self.before + self.size + self.after - self.span) // self.stride + 1

    @property
    def inside(self) -> range:
        """The positions at which no tap falls on padding."""
        return range(ceil_div(self.before, self.stride), (self.before + self.size - self.span) // self.stride + 1)


@dataclass(frozen=True)
class Patches:
    """Of an input [images, height, width, channels], one for each pixel of the output, in the same order.

    A patch is [vertical taps, horizontal taps, channels].
    """

    images: int
    vertical: Sweep
    horizontal: Sweep
    channels: int

    @property
    def count(self) -> int:
        return self.images * self.vertical.positions * self.horizontal.positions

    @property
    def whole_count(self) -> int:
        """Those that hold no padding."""
        return self.images * len(self.vertical.inside) * len(self.horizontal.inside)

    @property
    def depth(self) -> int:
        return self.vertical.taps * self.horizontal.taps * self.channels

    @property
    def line_bytes(self) -> int:
        """Of the input."""
        return self.horizontal.size * self.channels

    @property
    def input_bytes(self) -> int:
        return self.images * self.vertical.size * self.line_bytes

    def padded(self) -> "Patches":
        """The same patches, of an input that holds its own padding."""
        sweeps = (self.vertical, self.horizontal)
        vertical, horizontal = (Sweep(s.before + s.size + s.after, s.taps, s.stride, s.dilation) for s in sweeps)
        return Patches(self.images, vertical, horizontal, self.channels)

    def lead(self, outputs: int, ahead: int) -> int:
        """How far before the input a result of so many bytes a patch must start, not to overwrite what is yet to be
        gathered. When a patch is gathered, the results of at most `ahead` patches from it on have been written.
        """
        lines, pixels = (
            np.clip(np.arange(s.positions) * s.stride - s.before, 0, s.size) for s in (self.vertical, self.horizontal)
        )
        images = np.arange(self.images) * self.vertical.size * self.line_bytes
        first_bytes = np.add.outer(images, np.add.outer(lines * self.line_bytes, pixels * self.channels)).reshape(-1)
        return max(int(((np.arange(self.count) + ahead) * outputs - first_bytes).max()), 0)

    @property
    def are_pixels(self) -> bool:
        """Whether the input is its own matrix of patches."""
        return all(s.taps == s.stride == 1 and s.before == s.after == 0 for s in (self.vertical, self.horizontal))
