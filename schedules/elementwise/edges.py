"""Between the caller's float32 and int8, at the edges of a quantised model."""

from collections.abc import Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_ROUNDER = 1.5 * 2**23  # added to a small float, it leaves the nearest integer in the low bits, ties to even
_ROUNDER_BITS = 0x4B400000


@dataclass(frozen=True)
class QuantiseInput(Operator):
    """float32 [batch, channels, pixels] -> int8 [batch, pixels, channels], as ONNX rounds."""

    shape: tuple[int, int, int]
    output: Quantisation
    kind = "conversion"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        batch, channels, pixels = self.shape
        yield Candidate("quantize", batch * channels * pixels * (16 if core.fpu else 260), self._build)

    def _build(self) -> Kernel:
        (batch, channels, pixels), scale, zero_point = self.shape, self.output.scale, self.output.zero_point

        @T.prim_func
        def layer(
            x: T.Buffer((batch, channels, pixels), "float32"), y: T.Buffer((batch, pixels, channels), "int8")
        ) -> None:
            for item, channel, pixel in T.grid(batch, channels, pixels):
                # The bits grow with the sum as long as that is positive, and are negative otherwise.
                bits: T.int32 = T.reinterpret("int32", x[item, channel, pixel] / T.float32(scale) + T.float32(_ROUNDER))
                bits = T.min(T.max(bits, _ROUNDER_BITS - 128 - zero_point), _ROUNDER_BITS + 127 - zero_point)
                y[item, pixel, channel] = T.Cast("int8", bits - (_ROUNDER_BITS - zero_point))

        return Kernel(layer)


@dataclass(frozen=True)
class DequantiseOutput(Operator):
    size: int
    input: Quantisation
    kind = "conversion"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("dequantize", self.size * (8 if core.fpu else 80), self._build)

    def _build(self) -> Kernel:
        size, scale, zero_point = self.size, self.input.scale, self.input.zero_point

        @T.prim_func
        def layer(x: T.Buffer((size,), "int8"), y: T.Buffer((size,), "float32")) -> None:
            for i in range(size):
                y[i] = T.Cast("float32", T.Cast("int32", x[i]) - zero_point) * T.float32(scale)

        return Kernel(layer)
