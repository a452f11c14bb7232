"""TFLite's int8 addition, and a cheaper formula that gives the same result for every pair of inputs."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.fixed_point.fixed_factor import FixedFactor
from tvm_tiny.schedules.fixed_point.requantisation import saturate

HEADROOM_BITS = 20  # TFLite shifts both operands left by this much before it rescales them
DROPPED_BITS = 7  # from each product of a LinearSum
_SHIFTS = range(24, 16, -1)  # those that Helium's two narrowing steps can make
_NUDGES = sorted(itertools.product(range(-4, 5), repeat=2), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)


@dataclass(frozen=True)
class RescaledSum:
    """Both operands are brought to a common scale, with a rounding each; their sum is then requantised."""

    zero_points: tuple[int, int]
    factors: tuple[FixedFactor, FixedFactor]  # at most a half
    subtracts: bool
    output_factor: FixedFactor
    output_zero_point: int
    low: int = -128
    high: int = 127

    def apply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The reference."""
        first, second = (
            factor.apply((x.astype(np.int64) - zero) << HEADROOM_BITS)
            for x, zero, factor in zip((a, b), self.zero_points, self.factors, strict=True)
        )
        total = self.output_factor.apply(first - second if self.subtracts else first + second)
        return np.clip(total + self.output_zero_point, self.low, self.high)

    def __call__(self, a: ir.Expr, b: ir.Expr) -> ir.Expr:
        first, second = (
            factor((tirx.Cast("int32", x) - zero) * 2**HEADROOM_BITS)
            for x, zero, factor in zip((a, b), self.zero_points, self.factors, strict=True)
        )
        total = self.output_factor(first - second if self.subtracts else first + second)
        return saturate(total + self.output_zero_point, self.low, self.high)


@dataclass(frozen=True)
class LinearSum:
    """clamp(((a * multipliers[0] >> 7) + (b * multipliers[1] >> 7) + offset) >> shift)."""

    multipliers: tuple[int, int]  # below 2^30 in magnitude
    offset: int
    shift: int
    low: int
    high: int

    def __call__(self, a: ir.Expr, b: ir.Expr) -> ir.Expr:
        total = tirx.const(self.offset, "int32")
        for operand, multiplier in zip((a, b), self.multipliers, strict=True):
            whole, part = divmod(multiplier, 1 << DROPPED_BITS)  # so that 32 bits suffice
            x = tirx.Cast("int32", operand)
            total = total + (x * whole + (x * part >> DROPPED_BITS))
        return saturate(total >> self.shift, self.low, self.high)


@functools.lru_cache(maxsize=256)
def linear_equivalent(exact: RescaledSum) -> LinearSum | None:
    """Found by trying multipliers near the true ones on all 65,536 pairs.

    TFLite's roundings only show within about 2^-18 of a tie, so there nearly always is one. Scales in a simple
    ratio are the exception: they make many ties, which go away from zero.
    """
    operand = np.arange(-128, 128)
    wanted = exact.apply(operand[:, None], operand)
    first, second = (factor.real * exact.output_factor.real * 2**HEADROOM_BITS for factor in exact.factors)
    ratios = np.array([first, -second if exact.subtracts else second])
    centre = exact.output_zero_point + 0.5 - ratios @ exact.zero_points
    reach = max(128 * np.abs(ratios).sum() + abs(centre) + 2, 256 * np.abs(ratios).max() + 2)
    shift = next((shift for shift in _SHIFTS if reach * 2**shift < 2**31), None)
    if shift is None:
        return None
    # The offsets that are right for a pair form an interval, which is open on the side where the result is clamped.
    floors = np.where(wanted > exact.low, wanted << shift, -(2**40))
    ceilings = np.where(wanted < exact.high, (wanted + 1 << shift) - 1, 2**40)
    for nudges in _NUDGES:
        a, b = (int(m) for m in np.rint(ratios * 2 ** (shift + DROPPED_BITS)) + np.multiply(nudges, 1 << shift - 16))
        products = (operand[:, None] * a >> DROPPED_BITS) + (operand * b >> DROPPED_BITS)
        least, greatest = (floors - products).max(), (ceilings - products).min()
        offset = int(np.clip(round(centre * 2**shift), least, greatest))
        if least <= greatest and np.abs(products).max() + abs(offset) + 2**shift < 2**31:
            return LinearSum((a, b), offset, shift, exact.low, exact.high)
    return None
