"""Any function from int8 to int8, as a table."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm.script import tirx as T

from .cores import Core
from .operator import Candidate, Kernel, Operator
from .row_intrinsic import RowIntrinsic


@dataclass(frozen=True, eq=False)
class Table(Operator):
    size: int
    entries: np.ndarray  # int8 [256], for the inputs -128 to 127

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("table", 5 * self.size, self._build)

    def _build(self) -> Kernel:
        size = self.size

        @T.prim_func
        def row(x: T.Buffer((size,), "int8"), table: T.Buffer((256,), "int8"), y: T.Buffer((size,), "int8")) -> None:
            for i in range(size):
                y[i] = table[T.Cast("int32", x[i]) + 128]

        return Kernel(RowIntrinsic("table", row).schedule(1, 1), (self.entries,), in_place=(0,))
