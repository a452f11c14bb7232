"""The one division in a row of softmax, in TIR and in assembly.

Exponentials have 26 fractional bits, and their sum is at least 1. The reciprocal is steps * 2^31 / sum, right to
2^-13 of itself, where `steps` is the number of output steps in a probability of 1.
"""

import math
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly

EXPONENTIAL_BITS = 26
COST = 13


@dataclass(frozen=True)
class Reciprocal:
    dividend: int  # the mantissa of `steps`, in [2^31, 2^32)
    shift: int

    @classmethod
    def of(cls, steps: float) -> "Reciprocal":
        fraction, exponent = math.frexp(max(steps, 0.25))  # with fewer, every output is the zero point
        return cls(int(fraction * 2**32), 42 - exponent)

    @T.inline
    def compute(self, total: ir.Expr, result: ir.Var) -> None:
        """From a uint64 total to result[0]."""
        leading: T.uint32 = T.Cast("uint32", total >> 12)
        zeros: T.int32 = T.clz(leading)
        quotient: T.uint32 = T.uint32(self.dividend) // (leading << T.Cast("uint32", zeros) >> 16)
        result[0] = T.Cast("int32", ((quotient << 14 >> T.Cast("uint32", T.min(self.shift - zeros, 31))) + 1) >> 1)

    def emit(self, asm: Assembly, low: str, high: str, spare: str) -> None:
        """From the total in `low` and `high` to the reciprocal in `low`."""
        asm(f"lsr {low}, {low}, #12", f"orr {low}, {low}, {high}, lsl #20", f"clz {high}, {low}")
        asm(f"lsl {low}, {low}, {high}", f"lsr {low}, {low}, #16")
        asm.move(spare, self.dividend)
        asm(f"udiv {low}, {spare}, {low}", f"lsl {low}, {low}, #14", f"rsb {high}, {high}, #{self.shift}")
        asm(f"lsr {low}, {low}, {high}", f"add {low}, {low}, #1", f"lsr {low}, {low}, #1")
