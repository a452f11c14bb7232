"""From float32 to int8 as TFLite does it: unlike in ONNX, ties go away from zero."""

from collections.abc import Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_UNDER_HALF = 0.5 - 2**-25  # adding a whole half would carry the float just below a half up to one


@dataclass(frozen=True)
class Quantise(Operator):
    size: int
    output: Quantisation
    kind = "conversion"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("quantise", self.size * (20 if core.fpu else 300), self._build)

    def _build(self) -> Kernel:
        size, scale, zero_point = self.size, self.output.scale, self.output.zero_point

        @T.prim_func
        def layer(x: T.Buffer((size,), "float32"), y: T.Buffer((size,), "int8")) -> None:
            for i in range(size):
                steps: T.float32 = x[i] / T.float32(scale)
                steps = T.min(T.max(steps, T.float32(-128 - zero_point)), T.float32(127 - zero_point))
                steps += T.Select(steps < T.float32(0), T.float32(-_UNDER_HALF), T.float32(_UNDER_HALF))
                y[i] = T.Cast("int8", T.Cast("int32", steps) + zero_point)

        return Kernel(layer)
