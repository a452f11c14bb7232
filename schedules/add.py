"""A weighted sum of two int8 tensors: add, subtract, and either with learned factors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tvm.script import tirx as T

from .cores import Core
from .operator import Candidate, Kernel, Operator
from .quantisation import Quantisation
from .requantisation import saturate
from .row_intrinsic import RowIntrinsic


@dataclass(frozen=True)
class Add(Operator):
    """factors[0] * a + factors[1] * b, for a [rows, width] and b of the same shape or, if `shared`, [width]."""

    rows: int
    width: int
    shared: bool
    factors: tuple[float, float]
    inputs: tuple[Quantisation, Quantisation]
    output: Quantisation

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("add", 10 * self.rows * self.width, self._build)

    def _build(self) -> Kernel:
        ratios = [f * q.scale / self.output.scale for f, q in zip(self.factors, self.inputs, strict=True)]
        shift = 15 - math.frexp(max(map(abs, ratios)) * 1.001)[1]
        first, second = (round(ratio * 2**shift) for ratio in ratios)
        offset = (2 * self.output.zero_point + 1 << shift - 1) - first * self.inputs[0].zero_point
        offset -= second * self.inputs[1].zero_point
        width = self.width

        @T.prim_func
        def row(a: T.Buffer((width,), "int8"), b: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8")) -> None:
            for i in range(width):
                total: T.int32 = T.Cast("int32", a[i]) * first + T.Cast("int32", b[i]) * second + offset
                y[i] = saturate(total >> shift)

        intrinsic = RowIntrinsic("add", row, streamed=1 if self.shared else 2)
        return Kernel(intrinsic.schedule(self.rows, 4), in_place=(0,) if self.shared else (0, 1))
