"""The float dense layer."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .linear import FloatLinear, MatrixProduct, matrix_products
from .tile import buffer_for


@dataclass(frozen=True, eq=False)
class FloatDense(Operator):
    """[rows, groups * depth] -> [rows, outputs]."""

    rows: int
    linear: FloatLinear
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        for product in matrix_products(self.linear, self.rows, core):
            build = functools.partial(self._build, product)
            candidate = self.linear.candidate(f"dense float {product.name}", product.cost, build)
            yield dataclasses.replace(candidate, build_prefix=build)

    def _build(self, product: MatrixProduct, needed: ir.Expr | None = None) -> Kernel:
        rows, weights, constants, multiply = (
            self.rows,
            self.linear.weights,
            self.linear.constants,
            product.microkernel(),
        )
        width, outputs = self.linear.groups * weights.depth, weights.rows
        count = rows if needed is None else tirx.max(needed, product.least_rows)

        @T.prim_func
        def dense(
            x: T.Buffer((rows * width,), "float32"),
            codes: buffer_for(constants[0]),
            table: buffer_for(constants[1]),
            affine: buffer_for(constants[2]),
            y: T.Buffer((rows * outputs,), "float32"),
        ) -> None:
            panel = T.alloc_buffer((product.scratch,), "float32")
            multiply(x[0], codes[0], table[0], affine[0], y[0], panel[0], count)

        return Kernel(dense, constants)
