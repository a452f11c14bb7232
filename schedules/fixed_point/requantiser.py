"""A requantisation in the form that an instruction set computes fastest: two words a channel, and their meaning."""

import enum
import functools
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel import script as T

from .requantisation import Requantisation, doubling_high_multiply, high_multiply_by_halves


class Rounding(enum.Enum):
    """How the second word makes the rounding shift to the right by n."""

    # A rounding high multiply by 2^-n, whose ties go upward. Adding one to the factor's last place sends them away
    # from zero, and changes nothing else while the product is below the factor.
    MULTIPLY = enum.auto()
    CORRECTED_MULTIPLY = enum.auto()  # by 2^-n exactly, after taking one from a negative value
    SHIFT_RIGHT = enum.auto()  # the word is n - 1
    SHIFT_BOTH_WAYS = enum.auto()  # byte 0 is the left shift, byte 1 is n (-n on Helium), and bit 31 says n > 0


@dataclass(frozen=True, eq=False)
class Requantiser:
    """Gives exactly `Requantisation.apply`, through `requantise` here or in the `dsp` and `helium` packages.

    A channel's first word is its multiplier. For DSP it is 2 * multiplier - 2^32, so that SMMLAR, adding the sum to
    the high half of the product, makes the doubling multiply in one instruction.
    """

    isa: Isa
    rounding: Rounding
    words: np.ndarray  # int32 [channels, 2]
    zero_point: int
    low: int
    high: int
    has_long_multiply: bool

    @classmethod
    def plan(cls, requantisation: Requantisation, core: Core) -> "Requantiser":
        isa = core.isa
        zero_point, low, high = requantisation.zero_point, requantisation.low, requantisation.high
        multipliers, shifts = requantisation.multipliers.astype(np.int64), requantisation.shifts.astype(np.int64)
        vanishes = multipliers == 0
        left, right = np.maximum(shifts, 0), np.where(vanishes, 8, np.maximum(-shifts, 0))
        fraction_bits = 32 if isa is Isa.DSP else 31
        if right.min() < fraction_bits - 30:
            rounding = Rounding.SHIFT_BOTH_WAYS
            if isa is Isa.DSP:  # its first word cannot be zero
                right = np.where(vanishes, 32, right)
            second = left | ((-right if isa is Isa.HELIUM else right) & 0xFF) << 8 | np.minimum(right, 1) << 31
        elif isa is Isa.PORTABLE:
            rounding, second = Rounding.SHIFT_RIGHT, right - 1
        else:
            rounding, second = Rounding.MULTIPLY, 1 << (fraction_bits - right)
            if low < zero_point:  # otherwise every negative tie is clamped
                if np.all(max(high - zero_point, zero_point - low) << right <= second):
                    second += 1
                else:
                    rounding = Rounding.CORRECTED_MULTIPLY
            second[vanishes] = 0
        first = 2 * np.where(vanishes, 2**30, multipliers) if isa is Isa.DSP else multipliers
        words = np.stack([first, second], 1).astype(np.int32)
        return cls(isa, rounding, words, zero_point, low, high, not core.baseline)

    @functools.cached_property
    def is_shared(self) -> bool:
        """Whether all channels have the same words."""
        return bool(np.all(self.words == self.words[0]))

    @property
    def clamps(self) -> bool:
        """Whether the range is narrower than int8's."""
        return (self.low, self.high) != (-128, 127)

    def scale(self, total: ir.Expr, first: ir.Expr, second: ir.Expr) -> ir.Expr:
        """The first rounding, in TIR."""
        if self.rounding is Rounding.SHIFT_BOTH_WAYS:
            total = total << (second & 0xFF)
        if not self.has_long_multiply:
            return high_multiply_by_halves(total, first)
        return doubling_high_multiply(total, (first >> 1) & 0x7FFFFFFF if self.isa is Isa.DSP else first)

    def shift(self, scaled: ir.Expr, second: ir.Expr) -> ir.Expr:
        """The second rounding, in TIR."""
        if self.rounding is Rounding.SHIFT_RIGHT:
            halves = (scaled + (scaled >> 31)) >> second
            return halves - (halves >> 1)
        if self.rounding is Rounding.SHIFT_BOTH_WAYS:
            right = (-(second >> 8) if self.isa is Isa.HELIUM else second >> 8) & 0xFF
            halves = tirx.Cast("int64", scaled + ((scaled & second) >> 31)) * 2 >> tirx.Cast("int64", right)
            return tirx.Cast("int32", (halves + 1) >> 1)
        if self.rounding is Rounding.CORRECTED_MULTIPLY:
            scaled = scaled + (scaled >> 31)
        bits = 32 if self.isa is Isa.DSP else 31
        product = tirx.Cast("int64", scaled) * tirx.Cast("int64", second)
        return tirx.Cast("int32", (product + tirx.const(1 << bits - 1, "int64")) >> bits)

    def clamp(self, value: ir.Expr, zero_point: ir.Expr | None) -> ir.Expr:
        """In TIR. The zero point is added last, since that could overflow."""
        offset = self.zero_point if zero_point is None else zero_point
        return tirx.Cast("int8", tirx.max(tirx.min(value, self.high - offset), self.low - offset) + offset)


@T.inline
def requantise(
    requantiser: Requantiser,
    y: ir.Var,
    index: ir.Expr,
    total: ir.Expr,
    first: ir.Expr,
    second: ir.Expr,
    zero_point: ir.Expr | None = None,
) -> None:
    """y[index] = the int8 result for a sum and its channel's two words.

    A kernel that reads the zero point with its weights, and passes it here, can serve layers that differ only in that.
    """
    rounding: T.int32 = second
    multiplier: T.int32 = first
    value: T.int32 = total
    value = requantiser.scale(value, multiplier, rounding)
    value = requantiser.shift(value, rounding)
    y[index] = requantiser.clamp(value, zero_point)
