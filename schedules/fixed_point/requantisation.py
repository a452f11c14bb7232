"""From a 32-bit sum back to int8, with TFLite Micro's rounding."""

import math
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx


def fixed_point(factor: float) -> tuple[int, int]:
    """(multiplier, shift) with factor = multiplier * 2^(shift - 31) and the multiplier in [2^30, 2^31), or (0, 0)."""
    fraction, shift = math.frexp(factor)
    multiplier = math.floor(fraction * 2**31 + 0.5)
    if multiplier == 2**31:
        multiplier, shift = 2**30, shift + 1
    return (multiplier, shift) if shift >= -31 else (0, 0)


@dataclass(frozen=True, eq=False)
class Requantisation:
    """clamp(round(sum * factor) + zero_point), with a factor for each output channel.

    It rounds twice, as TFLite Micro does: the product with the multiplier to 2^-31, ties upward, and then the
    shift to the right, ties away from zero. A positive shift is applied to the sum first.
    """

    multipliers: np.ndarray  # int32 [channels]
    shifts: np.ndarray  # int32 [channels]
    zero_point: int
    low: int = -128  # a fused ReLU or clip narrows these
    high: int = 127

    @classmethod
    def from_factors(cls, factors: np.ndarray, zero_point: int, low: int = -128, high: int = 127) -> "Requantisation":
        multipliers, shifts = zip(*(fixed_point(float(factor)) for factor in factors), strict=True)
        return cls(np.array(multipliers, np.int32), np.array(shifts, np.int32), zero_point, low, high)

    def apply(self, sums: np.ndarray) -> np.ndarray:
        """The reference, for sums [..., channels] that still fit 32 bits after a shift to the left."""
        left, right = np.maximum(self.shifts, 0).astype(np.int64), np.maximum(-self.shifts, 0).astype(np.int64)
        high_half = ((sums.astype(np.int64) << left) * self.multipliers + 2**30) >> 31
        rounded = np.sign(high_half) * ((np.abs(high_half) + ((1 << right) >> 1)) >> right)
        return np.clip(rounded + self.zero_point, self.low, self.high).astype(np.int8)


def doubling_high_multiply(value: ir.Expr, multiplier: ir.Expr | int) -> ir.Expr:
    """value * multiplier / 2^31, ties upward, in TIR: Helium's VQRDMULH, or SMMULR on a doubled value."""
    product = tirx.Cast("int64", value) * tirx.Cast("int64", multiplier)
    return tirx.Cast("int32", (product + tirx.const(2**30, "int64")) >> 31)


def high_multiply_by_halves(value: ir.Expr, multiplier: ir.Expr) -> ir.Expr:
    """The same for a multiplier that is not negative, from 16-bit halves: Armv6-M's long multiply is a slow call."""
    high, low = value >> 16, tirx.Cast("uint32", value & 0xFFFF)
    upper, lower = multiplier >> 16, multiplier & 0xFFFF
    signed = high * lower  # in units of 2^16, as is `unsigned`
    unsigned = low * tirx.Cast("uint32", upper) + (low * tirx.Cast("uint32", lower) >> 16) + 2**14
    carried = tirx.Cast("int32", unsigned + tirx.Cast("uint32", signed & 0x7FFF) >> 15)
    return 2 * (high * upper) + (signed >> 15) + carried


def saturate(value: ir.Expr, low: int = -128, high: int = 127) -> ir.Expr:
    return tirx.Cast("int8", tirx.max(tirx.min(value, high), low))
