"""From a row's sum and sum of squares to the line that normalises it, in TIR and in assembly.

With N the width, the spread V = N^2 * variance is exact in 64 bits. (V << headroom) + epsilon is normalised to a
mantissa in [1/4, 1), whose inverse root takes three Newton steps from a straight line, and is right to 2^-22.
The normalised value is then x * slope + intercept, modulo 2^32, with `fraction_bits` below the point.
"""

import math
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly

MAX_WIDTH = 2**14  # so that the least spread above zero reaches the upper word
COST = 54
_SEED = round(2.16 * 2**30)  # the first guess is 2.16 - 1.25 * mantissa
_NEWTON_STEPS = 3
_MEAN_BITS = 22


def _high(a: ir.Expr, b: ir.Expr) -> ir.Expr:
    """The upper word of an unsigned product."""
    return tirx.Cast("uint32", (tirx.Cast("uint64", a) * tirx.Cast("uint64", b)) >> 32)


@dataclass(frozen=True)
class Statistics:
    width: int
    centre: int | None  # RMSNorm's zero point; None to centre each row on its mean
    headroom: int  # even
    epsilon: int  # N^2 * epsilon in input steps, shifted by the headroom

    @classmethod
    def of(cls, width: int, centre: int | None, epsilon: float) -> "Statistics | None":
        """`epsilon` is in squared input steps. None if the width or epsilon is too large."""
        headroom = (64 - math.frexp(width**2 * (255**2 + epsilon) * 1.001)[1]) // 2 * 2
        if width > MAX_WIDTH or headroom < 0:
            return None
        return cls(width, centre, headroom, int(epsilon * width**2 * 2**headroom))

    @property
    def fraction_bits(self) -> int:
        """No normalised value exceeds the root of the width, and so none exceeds 2^29 as an integer."""
        return 29 - (self._width_bits + 1) // 2

    @property
    def _width_bits(self) -> int:
        return (self.width - 1).bit_length()

    @property
    def _inverse_width(self) -> int:
        return round(2 ** (30 + self._width_bits) / self.width)

    @property
    def _width_shift(self) -> int:
        """Puts the width's top bit at bit 31."""
        return 32 - self.width.bit_length()

    @property
    def _slope_shift(self) -> int:
        """For a spread that needs no normalising."""
        return self._width_shift + 30 - self.fraction_bits - self.headroom // 2

    @T.inline
    def compute(self, total: ir.Expr, squares: ir.Expr, epsilon: ir.Expr, line: ir.Var) -> None:
        """From int32 sums and a uint64 epsilon to the slope and intercept, as uint32, in line[0] and line[1]."""
        spread: T.uint64 = T.Cast("uint64", self._spread(total, squares))
        slope: T.int32 = 0
        if spread != T.uint64(0):
            spread = (spread << T.uint64(self.headroom)) + epsilon
            zeros: T.int32 = T.clz(T.Cast("uint32", spread >> 32)) & 30
            mantissa: T.uint32 = T.Cast("uint32", spread << T.Cast("uint64", zeros) >> 32)
            root: T.uint32 = T.uint32(_SEED) - (mantissa >> 2) - (mantissa >> 4)
            for _step in range(_NEWTON_STEPS):
                root = _high(root, T.uint32(3 << 28) - _high(_high(mantissa, root), root)) << 3
            root = _high(root, T.uint32(self.width << self._width_shift))
            slope = T.Cast("int32", root >> T.Cast("uint32", T.min(self._slope_shift - (zeros >> 1), 31)))
        line[0] = T.Cast("uint32", slope)
        line[1] = T.Cast("uint32", T.int64(0) - (self._mean(total) * T.Cast("int64", slope) >> _MEAN_BITS))

    def _spread(self, total: ir.Expr, squares: ir.Expr) -> ir.Expr:
        if self.centre is None:
            return tirx.Cast("int64", squares) * self.width - tirx.Cast("int64", total) * tirx.Cast("int64", total)
        return tirx.Cast("int64", squares - 2 * self.centre * total + self.width * self.centre**2) * self.width

    def _mean(self, total: ir.Expr) -> ir.Expr:
        """As int64."""
        if self.centre is None:
            product = tirx.Cast("int64", total << (24 - self._width_bits)) * self._inverse_width
            return (product + tirx.const(2**31, "int64")) >> 32
        return tirx.const(self.centre << _MEAN_BITS, "int64")

    def emit(self, asm: Assembly, total: str, squares: str, epsilon: str, spares: tuple[str, str, str, str]) -> None:
        """Leave the intercept in `total` and the slope in `squares`. `epsilon` holds the address of its two words."""
        low, high, first, second = spares
        constant_row = asm.label()
        self._emit_spread_and_mean(asm, total, squares, spares)
        asm(f"orrs {squares}, {low}, {high}", f"beq {constant_row}")
        if self.headroom >= 32:
            asm(f"lsl {high}, {low}, #{self.headroom - 32}", f"mov {low}, #0")
        elif self.headroom:
            asm(f"lsl {high}, {high}, #{self.headroom}", f"orr {high}, {high}, {low}, lsr #{32 - self.headroom}")
            asm(f"lsl {low}, {low}, #{self.headroom}")
        asm(f"ldrd {first}, {second}, [{epsilon}]", f"adds {low}, {low}, {first}", f"adc {high}, {high}, {second}")
        zeros, mantissa, root = first, high, squares
        asm(f"clz {zeros}, {high}", f"and {zeros}, {zeros}, #30", f"rsb {second}, {zeros}, #32")
        asm(f"lsl {high}, {high}, {zeros}", f"lsr {low}, {low}, {second}", f"orr {mantissa}, {high}, {low}")
        asm.move(root, _SEED)
        asm(f"sub {root}, {root}, {mantissa}, lsr #2", f"sub {root}, {root}, {mantissa}, lsr #4")
        for _ in range(_NEWTON_STEPS):
            asm(f"umull {low}, {second}, {mantissa}, {root}", f"umull {low}, {second}, {second}, {root}")
            asm(f"rsb {second}, {second}, #{3 << 28}", f"umull {low}, {root}, {root}, {second}")
            asm(f"lsl {root}, {root}, #3")
        asm.move(second, self.width << self._width_shift)
        asm(f"umull {low}, {root}, {root}, {second}", f"lsr {zeros}, {zeros}, #1")
        asm(f"rsb {zeros}, {zeros}, #{self._slope_shift}", f"lsr {squares}, {root}, {zeros} @ the slope")
        asm.place(constant_row)
        asm(f"smull {low}, {high}, {total}, {squares}", f"lsr {low}, {low}, #{_MEAN_BITS}")
        asm(f"orr {low}, {low}, {high}, lsl #{32 - _MEAN_BITS}", f"rsb {total}, {low}, #0 @ the intercept")

    def _emit_spread_and_mean(self, asm: Assembly, total: str, squares: str, spares: tuple[str, str, str, str]) -> None:
        """Leave the spread in the first two spares and the mean in `total`."""
        low, high, first, _ = spares
        if self.centre is not None:
            asm.move(first, -2 * self.centre)
            asm(f"mla {squares}, {total}, {first}, {squares}")
            asm.add(squares, squares, self.width * self.centre**2)
        asm.move(first, self.width)
        asm(f"umull {low}, {high}, {squares}, {first}")
        if self.centre is not None:
            asm.move(total, self.centre << _MEAN_BITS)
            return
        asm(f"rsb {first}, {total}, #0", f"smlal {low}, {high}, {total}, {first}")
        asm.move(first, self._inverse_width)
        asm(f"lsl {total}, {total}, #{24 - self._width_bits}", f"smmulr {total}, {total}, {first}")
