"""The float depthwise convolution."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.linear.patches import Patches, Sweep
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .linear import FloatLinear
from .tile import buffer_for, pointer, tile_count, tile_start

_WIDEST = 8


@dataclass(frozen=True, eq=False)
class FloatDepthwise(Operator):
    """Channels last, with weights [channels * multiplier, taps]. Taps that fall on padding are skipped."""

    patches: Patches
    linear: FloatLinear
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        fastest = min(range(1, min(self.patches.channels, _WIDEST) + 1), key=self._cost)
        for width in dict.fromkeys((fastest, min(fastest, 2))):
            build = functools.partial(self._build, width)
            yield self.linear.candidate(f"depthwise float 1x{width}", self._cost(width), build)

    def _cost(self, width: int) -> float:
        patches, weights = self.patches, self.linear.weights
        pixel = weights.depth * (4 * width + 3) + 6 * patches.vertical.taps + width * (self.linear.finish.cost + 1) + 15
        panels = tile_count(patches.channels, width) * weights.rows // patches.channels
        return panels * (weights.is_packed * width * weights.row_cost + patches.count * pixel)

    def _build(self, width: int) -> Kernel:
        patches, weights, constants = self.patches, self.linear.weights, self.linear.constants
        channels, outputs, taps, terms = patches.channels, weights.rows, weights.depth, self.linear.finish.terms
        size, multiplier = patches.images * patches.vertical.size * patches.horizontal.size, outputs // channels
        decode = weights.decoder() if weights.is_packed else None
        sweep = self._sweep(width, taps if decode else multiplier * taps)
        scratch = width * taps if decode else 1

        @T.prim_func
        def depthwise(
            x: T.Buffer((size * channels,), "float32"),
            codes: buffer_for(constants[0]),
            table: buffer_for(constants[1]),
            affine: buffer_for(constants[2]),
            y: T.Buffer((patches.count * outputs,), "float32"),
        ) -> None:
            panel = T.alloc_buffer((scratch,), "float32")
            for step, copy in T.grid(tile_count(channels, width), multiplier):
                channel: T.int32 = tile_start(step, channels, width)
                first: T.int32 = channel * multiplier + copy
                if decode is not None:
                    for c in range(width):
                        decode(codes[0], table[0], panel[c * taps], first + c * multiplier)
                    sweep(x[channel], panel[0], affine[first * terms], y[first])
                else:
                    sweep(x[channel], table[first * taps], affine[first * terms], y[first])

        return Kernel(depthwise, constants)

    def _sweep(self, width: int, pitch: int) -> Microkernel:
        """(x, w, affine, y) computes an output of `width` neighbouring channels at every pixel."""
        patches, finish, outputs = self.patches, self.linear.finish, self.linear.weights.rows
        vertical, horizontal, channels = patches.vertical, patches.horizontal, patches.channels
        multiplier = outputs // channels

        @T.prim_func
        def sweep(x: pointer(), w: pointer(), affine: pointer(), y: pointer()) -> None:
            totals = T.alloc_local((width,), "float32")
            target: T.int32 = 0
            for image, line, position in T.grid(patches.images, vertical.positions, horizontal.positions):
                top = T.meta_var(line * vertical.stride - vertical.before)
                left = T.meta_var(position * horizontal.stride - horizontal.before)
                corner: T.int32 = ((image * vertical.size + top) * horizontal.size + left) * channels
                for c in T.unroll(width):
                    totals[c] = T.float32(0)
                for i in range(_first_tap(vertical, top), _end_tap(vertical, top)):
                    for j in range(_first_tap(horizontal, left), _end_tap(horizontal, left)):
                        offset = T.meta_var(i * vertical.dilation * horizontal.size + j * horizontal.dilation)
                        for c in T.unroll(width):
                            totals[c] += x[corner + offset * channels + c] * w[c * pitch + i * horizontal.taps + j]
                for c in T.unroll(width):
                    output = T.meta_var(c * multiplier)
                    y[target + output] = finish.apply(
                        totals[c], finish.gain(affine, output), finish.bias(affine, output)
                    )
                target += outputs

        return Microkernel("float_depthwise", sweep)


def _first_tap(sweep: Sweep, start: ir.Expr) -> ir.Expr | int:
    """The first that meets the input, for a kernel placed at `start`."""
    return (T.max(-start, 0) + sweep.dilation - 1) // sweep.dilation if sweep.before > 0 else 0


def _end_tap(sweep: Sweep, start: ir.Expr) -> ir.Expr | int:
    if sweep.after <= 0:
        return sweep.taps
    return T.min((T.max(sweep.size - start, 0) + sweep.dilation - 1) // sweep.dilation, sweep.taps)
