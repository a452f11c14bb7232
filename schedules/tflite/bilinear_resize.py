"""Bilinear resizing of int8, with TFLite Micro's rounding."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .helium_bilinear_resize import blend_pixels


@dataclass(frozen=True, eq=False)
class BilinearResize(Operator):
    shape: tuple[int, ...]  # of the input: [images, height, width, channels]
    rows: np.ndarray  # where in the input each row of the result lies, in 1/1024 of a pixel
    columns: np.ndarray

    def candidates(self, core: Core) -> Iterator[Candidate]:
        pixels = self.shape[0] * len(self.rows) * len(self.columns)
        line_bytes, channels = self.shape[2] * self.shape[3], self.shape[3]
        assembly = blend_pixels(line_bytes, channels) if core.isa is Isa.HELIUM and channels > 2 else None
        cost = pixels * (12 + assembly.cost(core) if assembly else 30 + 15 * channels)
        yield Candidate("resize" + " helium" * bool(assembly), cost, functools.partial(self._build, assembly))

    def _build(self, assembly: Assembly | None) -> Kernel:
        shape, height, width = self.shape, len(self.rows), len(self.columns)
        images, channels = shape[0], shape[3]
        blend = Microkernel("blend_pixels", _blending(shape[2] * channels, channels), assembly)

        @T.prim_func
        def layer(
            x: T.Buffer(shape, "int8"),
            rows: T.Buffer((height, 2), "int32"),
            columns: T.Buffer((width, 2), "int32"),
            y: T.Buffer((images, height, width, channels), "int8"),
        ) -> None:
            for image, i, j in T.grid(images, height, width):
                blend(x[image, rows[i, 0], columns[j, 0], 0], y[image, i, j, 0], rows[i, 1], columns[j, 1])

        return Kernel(layer, (_neighbours(self.rows, shape[1]), _neighbours(self.columns, shape[2])))


def _neighbours(positions: np.ndarray, size: int) -> np.ndarray:
    """For each position: the pixel before, and the weight of the pixel after."""
    return np.stack(np.divmod(np.clip(positions, 0, 1024 * (size - 1)), 1024), 1).astype(np.int32)


def _blending(line_bytes: int, channels: int) -> tirx.PrimFunc:
    """One pixel, from the upper left of its four neighbours. One that has no weight may not exist, and is not read."""

    @T.prim_func
    def blend(
        x: T.Buffer((line_bytes + 2 * channels,), "int8"),
        y: T.Buffer((channels,), "int8"),
        down: T.int32,
        across: T.int32,
    ) -> None:
        below: T.int32 = T.Select(down > 0, line_bytes, 0)
        beside: T.int32 = T.Select(across > 0, channels, 0)
        for c in range(channels):
            upper: T.int32 = _blend(x[c], x[beside + c], across)
            lower: T.int32 = _blend(x[below + c], x[below + beside + c], across)
            total: T.int32 = _blend(upper, lower, down)
            y[c] = T.Cast("int8", (total + (total >> 31) + 2**19) >> 20)  # ties away from zero

    return blend


def _blend(first: ir.Expr, second: ir.Expr, weight: ir.Expr) -> ir.Expr:
    return tirx.Cast("int32", first) * (1024 - weight) + tirx.Cast("int32", second) * weight
