"""What dense layers and convolutions share: a matrix of weights applied to rows of int8."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel


@dataclass(frozen=True, eq=False)
class Linear:
    """y = requantise(weights @ (x - input_zero_point) + bias)."""

    weights: np.ndarray  # int8 [outputs, depth]
    bias: np.ndarray  # int64 [outputs]
    input_zero_point: int
    requantisation: Requantisation

    @property
    def outputs(self) -> int:
        return self.weights.shape[0]

    @property
    def depth(self) -> int:
        return self.weights.shape[1]

    def folded_bias(self, offset: int = 0) -> np.ndarray:
        """The bias for a kernel that multiplies the weights by x + offset."""
        return self.bias - (self.input_zero_point + offset) * self.weights.sum(1, dtype=np.int64)

    def sum_bounds(self) -> np.ndarray:
        """For each output, a magnitude that no input can make its sum exceed, left shift included."""
        reach = np.abs(self.folded_bias()) + 128.0 * np.abs(self.weights.astype(np.int64)).sum(1)
        return reach * 2.0 ** np.maximum(self.requantisation.shifts, 0)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """The reference, for int8 [..., depth]."""
        return self.requantisation.apply(rows.astype(np.int64) @ self.weights.T + self.folded_bias())


@dataclass(frozen=True, eq=False)
class MatrixKernel:
    """One way to store a Linear's weights and apply them to rows.

    The intrinsic's row function takes (x [depth], packed, y [outputs], scratch). If `in_place`, each microkernel
    reads a row before it writes that row's or a later row's result, so y may start at x when outputs <= depth.
    """

    name: str
    weight_format: str
    weight_bytes: int
    cost: Estimate  # of all the rows
    tile: int  # rows a call
    pack: Callable[[], np.ndarray]
    intrinsic: Callable[[], RowIntrinsic]
    in_place: bool = True
    storage: str = ""  # its key in FORMATS
    takes_any_rows: bool = False  # a call may take more than `tile` rows, and works through them a tile at a time
    weight: Callable[[ir.Var, ir.Expr, ir.Expr], ir.Expr] | None = None  # in TIR, from (packed, output, place in depth)

    def candidate(
        self, name: str, cost: Estimate, build: Callable[..., Kernel], *, has_prefix: bool = False
    ) -> Candidate:
        """Of a layer that applies it. With `has_prefix`, `build` may be told how many rows are needed."""
        prefix = build if has_prefix else None
        return Candidate(name, cost, build, self.weight_format, self.weight_bytes, prefix, self.storage)
