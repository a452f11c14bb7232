"""Bilinear resizing of int8, with TFLite Micro's rounding."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules import script as T
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator


@dataclass(frozen=True, eq=False)
class BilinearResize(Operator):
    shape: tuple[int, ...]  # of the input: [images, height, width, channels]
    rows: np.ndarray  # where in the input each row of the result lies, in 1/1024 of a pixel
    columns: np.ndarray

    def candidates(self, core: Core) -> Iterator[Candidate]:
        pixels = self.shape[0] * len(self.rows) * len(self.columns)
        yield Candidate("resize", pixels * (20 + 18 * self.shape[3]), self._build)

    def _build(self) -> Kernel:
        shape, height, width = self.shape, len(self.rows), len(self.columns)
        images, channels = shape[0], shape[3]

        @T.prim_func
        def layer(
            x: T.Buffer(shape, "int8"),
            rows: T.Buffer((height, 3), "int32"),
            columns: T.Buffer((width, 3), "int32"),
            y: T.Buffer((images, height, width, channels), "int8"),
        ) -> None:
            for image, i, j in T.grid(images, height, width):
                top: T.int32 = rows[i, 0]
                bottom: T.int32 = rows[i, 1]
                down: T.int32 = rows[i, 2]
                left: T.int32 = columns[j, 0]
                right: T.int32 = columns[j, 1]
                across: T.int32 = columns[j, 2]
                for c in range(channels):
                    upper: T.int32 = _blend(x[image, top, left, c], x[image, top, right, c], across)
                    lower: T.int32 = _blend(x[image, bottom, left, c], x[image, bottom, right, c], across)
                    total: T.int32 = _blend(upper, lower, down)
                    y[image, i, j, c] = T.Cast("int8", (total + (total >> 31) + 2**19) >> 20)  # ties away from zero

        return Kernel(layer, (_neighbours(self.rows, shape[1]), _neighbours(self.columns, shape[2])))


def _neighbours(positions: np.ndarray, size: int) -> np.ndarray:
    """For each position: the pixel before, the pixel after, and the weight of the latter."""
    inside = np.clip(positions, 0, 1024 * (size - 1))
    return np.stack([inside >> 10, (inside + 1023) >> 10, inside & 1023], 1).astype(np.int32)


def _blend(first: ir.Expr, second: ir.Expr, weight: ir.Expr) -> ir.Expr:
    return tirx.Cast("int32", first) * (1024 - weight) + tirx.Cast("int32", second) * weight
