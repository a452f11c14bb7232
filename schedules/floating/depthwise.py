"""The float depthwise convolution."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.linear.patches import Patches, Sweep
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .helium import LANES
from .helium_depthwise import MOST_VECTORS, Pixel
from .linear import FloatLinear
from .tile import buffer_for, multiply_add, pointer, tile_count, tile_start
from .work import work

_WIDEST = 8
_PIXEL_COST = 16  # instructions around a call


@dataclass(frozen=True, eq=False)
class FloatDepthwise(Operator):
    """Channels last, with weights [channels * multiplier, taps]. Taps that fall on padding are skipped."""

    patches: Patches
    linear: FloatLinear
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        fastest = min(range(1, min(self.patches.channels, _WIDEST) + 1), key=lambda width: self._cost(core, width))
        for width in dict.fromkeys((fastest, min(fastest, 2))):
            build = functools.partial(self._build, core, width)
            yield self.linear.candidate(f"depthwise float 1x{width}", self._cost(core, width), build)
        channels, weights = self.patches.channels, self.linear.weights
        if core.isa is Isa.HELIUM and weights.rows == channels >= LANES and not weights.is_packed:
            counts = range(1, min(channels // LANES, MOST_VECTORS) + 1)
            vectors = min(counts, key=lambda count: tile_count(channels, LANES * count) * (count + 1))
            pixel = Pixel(self.patches, self.linear.finish, vectors)
            call = pixel.body(_taps_met(self.patches.vertical), _taps_met(self.patches.horizontal)).cost(core)
            cost, build = self.patches.count * (call + _PIXEL_COST), functools.partial(self._by_pixels, core, pixel)
            yield self.linear.candidate(f"depthwise float {LANES * vectors} lanes", cost, build)

    def _cost(self, core: Core, width: int) -> Cost:
        patches, weights = self.patches, self.linear.weights
        lines, across = _taps_met(patches.vertical), _taps_met(patches.horizontal)
        tap = work(core, 2 * width + 1, trips=1, adds=width, multiplies=width)
        pixel = lines * (across * tap + work(core, 4, trips=1)) + width * self.linear.finish.cost(core) + work(core, 20)
        panels = tile_count(patches.channels, width) * weights.rows // patches.channels
        return panels * (weights.is_packed * width * weights.row_cost(core) + patches.count * pixel)

    def _build(self, core: Core, width: int) -> Kernel:
        patches, weights, constants = self.patches, self.linear.weights, self.linear.constants
        channels, outputs, taps, terms = patches.channels, weights.rows, weights.depth, self.linear.finish.terms
        size, multiplier = patches.images * patches.vertical.size * patches.horizontal.size, outputs // channels
        decode = weights.decoder() if weights.is_packed else None
        sweep = self._sweep(core, width, taps if decode else multiplier * taps)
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

    def _by_pixels(self, core: Core, pixel: Pixel) -> Kernel:
        patches, compute = self.patches, pixel.microkernel(core)
        vertical, horizontal, channels = patches.vertical, patches.horizontal, patches.channels
        weights, terms = (
            each.reshape(channels, -1).T.flatten() if each.size > 1 else each for each in self.linear.constants[1:]
        )

        @T.prim_func
        def depthwise(
            x: T.Buffer((patches.images * vertical.size * horizontal.size * channels,), "float32"),
            w: buffer_for(weights),
            affine: buffer_for(terms),
            y: T.Buffer((patches.count * channels,), "float32"),
        ) -> None:
            target: T.int32 = 0
            for image, line, position in T.grid(patches.images, vertical.positions, horizontal.positions):
                top = T.meta_var(line * vertical.stride - vertical.before)
                left = T.meta_var(position * horizontal.stride - horizontal.before)
                i: T.int32 = _first_tap(vertical, top)
                j: T.int32 = _first_tap(horizontal, left)
                row = T.meta_var(image * vertical.size + top + i * vertical.dilation)
                first = T.meta_var(x[(row * horizontal.size + left + j * horizontal.dilation) * channels])
                lines, taps = T.meta_var((_end_tap(vertical, top) - i, _end_tap(horizontal, left) - j))
                compute(first, w[(i * horizontal.taps + j) * channels], affine[0], y[target], channels, lines, taps)
                target += channels

        return Kernel(depthwise, (weights, terms))

    def _sweep(self, core: Core, width: int, pitch: int) -> Microkernel:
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
                            weight = T.meta_var(w[c * pitch + i * horizontal.taps + j])
                            totals[c] = multiply_add(core, totals[c], x[corner + offset * channels + c], weight)
                for c in T.unroll(width):
                    output = T.meta_var(c * multiplier)
                    y[target + output] = finish.apply(
                        totals[c], finish.gain(affine, output), finish.bias(affine, output)
                    )
                target += outputs

        return Microkernel("float_depthwise", sweep)


def _taps_met(sweep: Sweep) -> float:
    """On average, those that do not fall on padding."""
    places = np.add.outer(np.arange(sweep.positions) * sweep.stride, np.arange(sweep.taps) * sweep.dilation)
    return np.count_nonzero((places >= sweep.before) & (places < sweep.before + sweep.size)) / sweep.positions


def _first_tap(sweep: Sweep, start: ir.Expr) -> ir.Expr | int:
    """The first that meets the input, for a kernel placed at `start`."""
    return (T.max(-start, 0) + sweep.dilation - 1) // sweep.dilation if sweep.before > 0 else 0


def _end_tap(sweep: Sweep, start: ir.Expr) -> ir.Expr | int:
    if sweep.after <= 0:
        return sweep.taps
    return T.min((T.max(sweep.size - start, 0) + sweep.dilation - 1) // sweep.dilation, sweep.taps)
