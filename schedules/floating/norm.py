"""LayerNorm and RMSNorm in float."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .work import work


@dataclass(frozen=True, eq=False)
class FloatNorm(Operator):
    """Of each row. Sums are of differences from the row's first value, so a mean far from zero loses nothing."""

    rows: int
    affine: np.ndarray  # float32 [width, terms]: gamma, and beta unless it is all zero
    epsilon: float
    centred: bool

    kind = "float"

    @classmethod
    def of(cls, rows: int, gamma: np.ndarray, beta: np.ndarray, epsilon: float, *, centred: bool) -> "FloatNorm":
        terms = [term.reshape(-1) for term in ((gamma, beta) if beta.any() else (gamma,))]
        return cls(rows, np.stack(terms, 1).astype(np.float32), epsilon, centred)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        width, terms = self.affine.shape
        extra = 4 * self.centred + terms
        each = work(
            core, 3 + terms + 2 * self.centred, trips=2 + self.centred, adds=extra, multiplies=3, waits=2 + extra
        )
        cost = self.rows * (work(core, 25, adds=1, divisions=3 + self.centred) + width * each)
        yield Candidate("norm float", cost, self._build)

    def _build(self) -> Kernel:
        (width, terms), epsilon, centred = self.affine.shape, self.epsilon, self.centred

        @T.prim_func
        def row(
            x: T.Buffer((width,), "float32"),
            affine: T.Buffer((width, terms), "float32"),
            y: T.Buffer((width,), "float32"),
        ) -> None:
            squares: T.float32 = T.float32(0)
            if centred:
                origin: T.float32 = x[0]
                mean: T.float32 = T.float32(0)
                for k in range(width):
                    mean += x[k] - origin
                mean /= T.float32(width)
                for k in range(width):
                    y[k] = x[k] - origin - mean
                    squares += y[k] * y[k]
            else:
                for k in range(width):
                    squares += x[k] * x[k]
            factor: T.float32 = T.rsqrt(squares / T.float32(width) + T.float32(epsilon))
            for k in range(width):
                scaled = T.meta_var((y[k] if centred else x[k]) * factor * affine[k, 0])
                y[k] = scaled + affine[k, 1] if terms == 2 else scaled

        return Kernel(RowIntrinsic("float_norm", row).schedule(self.rows, self.rows), (self.affine,), in_place=(0,))
