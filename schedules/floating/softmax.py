"""The float softmax, whose exponentials attention shares."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .exponential import LEAST_POWER, power_of_two
from .tile import pointer
from .work import work


@dataclass(frozen=True, eq=False)
class FloatSoftmax(Operator):
    """softmax(factor * x) of each row, for a positive factor."""

    rows: int
    width: int
    factor: float
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        row = exponentials_cost(core, self.width) + self.width * work(core, 2, trips=1, multiplies=1, waits=1)
        yield Candidate("softmax float", self.rows * row, self._build)

    def _build(self) -> Kernel:
        rows, width, exponentiate = self.rows, self.width, exponentials(self.factor)

        @T.prim_func
        def softmax(x: T.Buffer((rows, width), "float32"), y: T.Buffer((rows, width), "float32")) -> None:
            total = T.alloc_local((1,), "float32")
            for row in range(rows):
                exponentiate(x[row, 0], y[row, 0], total[0], width)
                reciprocal: T.float32 = T.float32(1) / total[0]
                for k in range(width):
                    y[row, k] *= reciprocal

        return Kernel(softmax, in_place=(0,))


def exponentials_cost(core: Core, count: float) -> Cost:
    """Of a call of `exponentials`, and the reciprocal of its sum."""
    each = work(core, 6, trips=2, adds=8, multiplies=7, waits=17, comparisons=2, conversions=2)
    return work(core, 30, divisions=1) + count * each


@functools.cache
def exponentials(factor: float) -> Microkernel:
    """(x, y, total, count) writes exp(factor * (x - max(x))) to y, which may be x, and their sum to `total`.

    As in any softmax, the sum is NaN if x holds NaN or +inf, or nothing but -inf.
    """
    to_power = factor / math.log(2)

    @T.prim_func
    def exponentiate(x: pointer(), y: pointer(), total: pointer(), count: T.int32) -> None:
        greatest: T.float32 = x[0]
        for k in range(1, count):
            greatest = T.max(greatest, x[k])
        running: T.float32 = T.float32(0)
        for k in range(count):
            power: T.float32 = (x[k] - greatest) * T.float32(to_power)
            value: T.float32 = T.float32(0)
            if power > T.float32(LEAST_POWER):
                whole: T.int32 = T.Cast("int32", power)
                fraction: T.float32 = power - T.Cast("float32", whole)
                value = power_of_two(whole, fraction)
            else:
                value = T.max(T.float32(0), power)  # zero, unless it is NaN
            y[k] = value
            running += value
        total[0] = running

    return Microkernel("float_exponentials", exponentiate)
