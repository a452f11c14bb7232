"""Masks that arrive at run time, one value a row.

Their arithmetic is float32, but never a product and then a sum, which some compilers would fuse and round differently.
"""

from dataclasses import dataclass

from tvm import ir, tirx

MULTIPLIER_BITS = 14  # fractional bits of the factor that a row is scaled by


@dataclass(frozen=True)
class Mask:
    """real = scale * (stored - zero_point)."""

    dtype: str = "float32"  # or "int8"
    scale: float = 1.0
    zero_point: int = 0

    def steps(self, stored: ir.Expr) -> ir.Expr:
        """As float32, without the scale."""
        return stored if self.dtype == "float32" else tirx.Cast("float32", tirx.Cast("int32", stored) - self.zero_point)


def nearest_integer(value: ir.Expr, factor: float, limit: int) -> ir.Expr:
    """value * factor as int32, within a limit of at most 2^22 either way, without a call of libm."""
    scaled, bound = value * tirx.const(min(max(256 * factor, -1e38), 1e38), "float32"), 256.0 * limit
    bounded = tirx.max(tirx.min(scaled, tirx.const(bound, "float32")), tirx.const(-bound, "float32"))
    return (tirx.Cast("int32", bounded) + 128) >> 8
