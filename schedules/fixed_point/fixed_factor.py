"""One real factor in fixed point, applied with TFLite Micro's two roundings, in NumPy and in TIR."""

from dataclasses import dataclass

import numpy as np
from tvm import ir

from .requantisation import doubling_high_multiply, fixed_point


def high_product(values: np.ndarray, multiplier: np.ndarray | int) -> np.ndarray:
    """int64 values * multiplier / 2^31, ties upward."""
    return (values * multiplier + 2**30) >> 31


def rounding_shift(values: np.ndarray, bits: int) -> np.ndarray:
    """Ties away from zero."""
    return np.sign(values) * ((np.abs(values) + (1 << bits >> 1)) >> bits)


def rescale(value: ir.Expr, multiplier: ir.Expr | int, left: int, right: int) -> ir.Expr:
    """In TIR. A product that has rounded to zero stays there, so the sign of `value` can stand for its own."""
    product = doubling_high_multiply(value * (1 << left), multiplier)
    return (product + (value >> 31) + (1 << right >> 1)) >> right if right else product


@dataclass(frozen=True)
class FixedFactor:
    """multiplier * 2^(shift - 31), which is not negative."""

    multiplier: int
    shift: int

    @classmethod
    def of(cls, real: float) -> "FixedFactor":
        return cls(*fixed_point(real))

    @property
    def left(self) -> int:
        return max(self.shift, 0)

    @property
    def right(self) -> int:
        return max(-self.shift, 0)

    @property
    def real(self) -> float:
        return self.multiplier * 2.0 ** (self.shift - 31)

    def fits(self, largest_operand: int) -> bool:
        """With a bit to spare, for the doubling that DSP needs and for the half that rounds."""
        return largest_operand << self.left < 2**30

    def apply(self, values: np.ndarray) -> np.ndarray:
        return rounding_shift(high_product(values.astype(np.int64) << self.left, self.multiplier), self.right)

    def __call__(self, value: ir.Expr) -> ir.Expr:
        return rescale(value, self.multiplier, self.left, self.right)
