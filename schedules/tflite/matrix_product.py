"""Products of two int8 activations, with TFLite Micro's rounding."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .rescaled_product import RescaledProduct


@dataclass(frozen=True)
class MatrixProduct(Operator):
    """[..., rows, depth] @ [..., depth, columns]. The leading axes broadcast, and either may be stored transposed."""

    shapes: tuple[tuple[int, ...], tuple[int, ...]]  # as stored
    transposed: tuple[bool, bool]
    arithmetic: RescaledProduct

    @property
    def _sizes(self) -> tuple[int, int, int]:
        (rows, depth), (_, columns) = (
            shape[-2:][:: -1 if flag else 1] for shape, flag in zip(self.shapes, self.transposed, strict=True)
        )
        return rows, depth, columns

    @property
    def _pairs(self) -> np.ndarray:
        """For each matrix of the result, which matrix of each operand it takes."""
        numbered = (np.arange(math.prod(shape[:-2])).reshape(shape[:-2]) for shape in self.shapes)
        return np.stack(np.broadcast_arrays(*numbered), -1).reshape(-1, 2).astype(np.int32)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        rows, depth, columns = self._sizes
        yield Candidate("matmul", len(self._pairs) * rows * columns * (7 * depth + 20), self._build)

    def _build(self) -> Kernel:
        (rows, depth, columns), pairs, arithmetic = self._sizes, self._pairs, self.arithmetic
        count, (a_count, b_count) = len(pairs), (math.prod(shape[:-2]) for shape in self.shapes)
        row_stride, a_stride = (1, rows) if self.transposed[0] else (depth, 1)
        b_stride, column_stride = (1, depth) if self.transposed[1] else (columns, 1)

        @T.prim_func
        def layer(
            a: T.Buffer((a_count, rows * depth), "int8"),
            b: T.Buffer((b_count, depth * columns), "int8"),
            sources: T.Buffer((count, 2), "int32"),
            y: T.Buffer((count, rows, columns), "int8"),
        ) -> None:
            for matrix, row, column in T.grid(count, rows, columns):
                total: T.int32 = 0
                for k in range(depth):
                    total += arithmetic.multiply(
                        a[sources[matrix, 0], row * row_stride + k * a_stride],
                        b[sources[matrix, 1], k * b_stride + column * column_stride],
                    )
                y[matrix, row, column] = arithmetic.requantise(total)

        return Kernel(layer, (pairs,))
