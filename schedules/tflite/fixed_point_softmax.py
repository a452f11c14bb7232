"""TFLite's int8 softmax, to the last bit. Its result has the scale 1/256 and the zero point -128."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply, saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

NEWTON_START = (round(48 / 17 * 2**29), round(-32 / 17 * 2**29))  # the line nearest to 1/x on [1/2, 1]
_SUM_BITS = 12  # before the point, in the sum of a row


@dataclass(frozen=True, eq=False)
class FixedPointSoftmax(Operator):
    rows: int
    width: int
    exponentials: np.ndarray  # int32 [256], with 31 bits after the point, by the distance below a row's greatest

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("softmax fixed-point", self.rows * (70 + 47 * self.width), self._build)

    def _build(self) -> Kernel:
        rows, width = self.rows, self.width
        # Exponentials too small to reach the sum give the least result too, so one entry stands for all of them.
        last = min(int(np.flatnonzero(self.exponentials >> _SUM_BITS - 1)[-1]) + 1, 255)

        @T.prim_func
        def layer(
            x: T.Buffer((rows, width), "int8"),
            table: T.Buffer((last + 1,), "int32"),
            y: T.Buffer((rows, width), "int8"),
        ) -> None:
            for row in range(rows):
                greatest: T.int32 = -128
                for i in range(width):
                    greatest = T.max(greatest, T.Cast("int32", x[row, i]))
                total: T.int32 = 0
                for i in range(width):
                    term: T.int32 = table[T.min(greatest - T.Cast("int32", x[row, i]), last)]
                    # From 2^28 on, every result rounds to zero.
                    total = T.min(total + (((term >> (_SUM_BITS - 1)) + 1) >> 1), 2**28)
                shift: T.int32 = 33
                while total < 2**30:
                    total = total * 2
                    shift -= 1
                reciprocal: T.int32 = NEWTON_START[0] + doubling_high_multiply(total, NEWTON_START[1])
                for _ in range(3):
                    error: T.int32 = 2**29 - doubling_high_multiply(total, reciprocal)
                    reciprocal += doubling_high_multiply(reciprocal, error) * 4
                reciprocal = T.Select(reciprocal < 2**30, T.min(reciprocal, 2**30 - 1) * 2, 2**31 - 1)
                for i in range(width):
                    share: T.int32 = table[T.min(greatest - T.Cast("int32", x[row, i]), last)]
                    share = doubling_high_multiply(share, reciprocal) >> shift
                    y[row, i] = saturate(((share + 1) >> 1) - 128)

        return Kernel(layer, (self.exponentials[: last + 1],), in_place=(0,))
