"""The dense layer."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.formats import matrix_kernels
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator


@dataclass(frozen=True, eq=False)
class Dense(Operator):
    """[rows, depth] -> [rows, outputs]."""

    rows: int
    linear: Linear

    def candidates(self, core: Core) -> Iterator[Candidate]:
        for matrix in self.matrix_kernels(core):
            build = functools.partial(self._build, matrix)
            yield matrix.candidate(f"dense {matrix.name}", matrix.cost, build, has_prefix=True)

    def matrix_kernels(self, core: Core) -> Iterator[MatrixKernel]:
        """One for each candidate, in their order."""
        # Working in place may cost a copy of each row. That is worth it only where the output is about as large.
        in_place = self.rows > 1 and self.linear.depth // 2 < self.linear.outputs <= self.linear.depth
        return matrix_kernels(self.linear, self.rows, core, in_place=in_place)

    def _build(self, matrix: MatrixKernel, needed: ir.Expr | None = None) -> Kernel:
        growth = self.linear.outputs - self.linear.depth  # of a row
        in_place = (0,) if matrix.in_place and growth <= 0 else ()
        # Otherwise a call's results must all land before its rows.
        clearance = 0 if matrix.in_place else matrix.tile * min(self.linear.depth, self.linear.outputs)
        lead = None if in_place else max(growth, 0) * self.rows + clearance
        rows_a_call = self.rows if matrix.takes_any_rows and needed is None else matrix.tile
        return Kernel(matrix.intrinsic().schedule(self.rows, rows_a_call, needed), (matrix.pack(),), in_place, lead)
