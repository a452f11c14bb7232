"""What add and multiply share: their shapes, and the arithmetic that their bodies on every core carry out."""

import math
from dataclasses import dataclass

from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import fixed_point

_MAX_SHIFT = 16  # of Helium's narrowing shift
_HALFWORD_SHIFT = 12  # with 16-bit multipliers, at most 1/16 of a step is lost
_MIN_SHIFT = 9  # at most half a step is lost


@dataclass(frozen=True)
class Pairing:
    """a is [rows, width]. b is [width], shared by all rows, so operands of one shape are a single row."""

    rows: int
    width: int


@dataclass(frozen=True)
class WeightedSum:
    """clamp((a * multipliers[0] + b * multipliers[1] + offset) >> shift). The offset rounds ties upward."""

    multipliers: tuple[int, int]
    offset: int
    shift: int
    low: int
    high: int

    @classmethod
    def of(
        cls,
        factors: tuple[float, float],
        inputs: tuple[Quantisation, Quantisation],
        output: Quantisation,
        limits: tuple[float, float] = (-math.inf, math.inf),
    ) -> "WeightedSum | None":
        """For clip(factors[0] * a + factors[1] * b); None if a step of one is over 4,096 output steps and matters."""
        ratios = [factor * source.scale / output.scale for factor, source in zip(factors, inputs, strict=True)]
        # Once a single step of one operand saturates whatever the other holds, a larger ratio changes nothing.
        decisive = 255 * min(map(abs, ratios)) + 256
        ratios = [max(-decisive, min(ratio, decisive)) for ratio in ratios]
        exponent = math.frexp(max(map(abs, ratios)) * 1.001)[1]
        shift = min(_MAX_SHIFT, 15 - exponent if 15 - exponent >= _HALFWORD_SHIFT else 21 - exponent)
        if shift < _MIN_SHIFT:
            return None
        first, second = (round(ratio * 2**shift) for ratio in ratios)
        offset = (2 * output.zero_point + 1) << (shift - 1)
        offset -= first * inputs[0].zero_point + second * inputs[1].zero_point
        low, high = (int(limit) for limit in output.quantise(limits))
        return cls((first, second), offset, shift, low, high)

    @property
    def fits_halfwords(self) -> bool:
        return max(map(abs, self.multipliers)) < 2**15

    @property
    def clamps(self) -> int:
        """How many of the limits are tighter than int8's own."""
        return (self.low > -128) + (self.high < 127)


@dataclass(frozen=True)
class Product:
    """(a - zero_points[0]) * (b - zero_points[1]), requantised with TFLite Micro's rounding."""

    zero_points: tuple[int, int]
    multiplier: int
    left_shift: int
    right_shift: int
    output_zero_point: int

    @classmethod
    def of(cls, inputs: tuple[Quantisation, Quantisation], output: Quantisation) -> "Product":
        # Beyond these limits every product but zero saturates, or every product rounds to zero.
        multiplier, shift = fixed_point(min(max(inputs[0].scale * inputs[1].scale / output.scale, 2**-18), 256))
        zero_points = (inputs[0].zero_point, inputs[1].zero_point)
        return cls(zero_points, multiplier, max(shift, 0), max(-shift, 0), output.zero_point)

    @property
    def offset(self) -> int:
        """The zero point and half a step, before the shift to the right."""
        return (self.output_zero_point << self.right_shift) + (1 << self.right_shift >> 1)
