"""The pixels under a depthwise filter at one position, and the walk over them that `windows` takes."""

from collections.abc import Callable
from dataclasses import dataclass

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.linear.patches import Patches

X, RECORD, Y = "r0", "r1", "r2"
_GROUPS_LEFT, _LINES_LEFT, _TAPS_LEFT = "r3", "r12", "lr"
_UNROLLED_TAPS = 9


@dataclass(frozen=True, eq=False)
class Window:
    channels: int
    group: int  # channels at a time
    lines: int
    taps: int  # of a line
    line_step: int  # bytes
    tap_step: int
    requantiser: Requantiser

    @classmethod
    def of(cls, patches: Patches, group: int, requantiser: Requantiser) -> "Window":
        """A filter that is one column is taken as one line."""
        vertical, horizontal, channels = patches.vertical, patches.horizontal, patches.channels
        line_step, tap_step = vertical.dilation * patches.line_bytes, horizontal.dilation * channels
        if horizontal.taps == 1:
            return cls(channels, group, 1, vertical.taps, 0, line_step, requantiser)
        return cls(channels, group, vertical.taps, horizontal.taps, line_step, tap_step, requantiser)

    @property
    def starts(self) -> list[int]:
        """The first channel of each group."""
        return [min(start, self.channels - self.group) for start in range(0, self.channels, self.group)]

    def walk(
        self, asm: Assembly, start: Callable[[], None], take_tap: Callable[[], None], finish: Callable[[], None]
    ) -> None:
        """Write the loops. `take_tap` must move X on by a tap, and `finish` must move Y on by a group."""
        gap = self.line_step - self.taps * self.tap_step if self.lines > 1 else 0

        def line() -> None:
            asm.repeat_step(_TAPS_LEFT, self.taps, _UNROLLED_TAPS, take_tap)
            asm.add(X, X, gap)

        def group() -> None:
            start()
            asm.repeat_step(_LINES_LEFT, self.lines, max(_UNROLLED_TAPS // self.taps, 1), line)
            asm.add(X, X, self.group - self.lines * (self.taps * self.tap_step + gap))
            finish()

        with asm.loop(_GROUPS_LEFT, self.channels // self.group):
            group()
        if overlap := -self.channels % self.group:
            asm.add(X, X, -overlap)
            asm.add(Y, Y, -overlap)
            group()
