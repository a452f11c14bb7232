"""A gain and a bias for each channel, as in a BatchNorm that has no convolution before it to fold into."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm.script import tirx as T

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_SHIFTS = range(20, 8, -1)  # at 9, a rounded multiplier is off by an eighth of a step


@dataclass(frozen=True, eq=False)
class ScaleChannels(Operator):
    """clamp((x * multiplier + offset) >> shift), on [rows, channels]. The offset rounds ties upward."""

    rows: int
    terms: np.ndarray  # int32 [channels, (multiplier, offset)]
    shift: int
    low: int
    high: int

    @classmethod
    def of(
        cls,
        rows: int,
        gain: np.ndarray,
        bias: np.ndarray,
        limits: tuple[float, float],
        source: Quantisation,
        output: Quantisation,
    ) -> "ScaleChannels | None":
        """None if 32 bits cannot hold a channel's range finely enough."""
        ratios = gain * source.scale / output.scale
        offsets = bias / output.scale + output.zero_point + 0.5 - ratios * source.zero_point
        reach = np.max(128 * np.abs(ratios) + np.abs(offsets)) + 1
        shift = next((shift for shift in _SHIFTS if reach * 2**shift < 2**31), None)
        if shift is None:
            return None
        low, high = (int(limit) for limit in output.quantise(limits))
        return cls(rows, np.rint(np.stack([ratios, offsets], 1) * 2**shift).astype(np.int32), shift, low, high)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("scale channels", 11 * self.rows * len(self.terms), self._build)

    def _build(self) -> Kernel:
        width, shift, low, high = len(self.terms), self.shift, self.low, self.high

        @T.prim_func
        def row(
            x: T.Buffer((width,), "int8"), terms: T.Buffer((2 * width,), "int32"), y: T.Buffer((width,), "int8")
        ) -> None:
            for i in range(width):
                y[i] = saturate((T.Cast("int32", x[i]) * terms[2 * i] + terms[2 * i + 1]) >> shift, low, high)

        return Kernel(RowIntrinsic("scale_channels", row).schedule(self.rows, self.rows), (self.terms,), in_place=(0,))
