"""The arithmetic of TFLite's int8 MUL and PRELU."""

from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.fixed_point.fixed_factor import FixedFactor
from tvm_tiny.schedules.fixed_point.requantisation import saturate


@dataclass(frozen=True)
class RescaledProduct:
    zero_points: tuple[int, int]
    factor: FixedFactor
    output_zero_point: int
    low: int = -128
    high: int = 127

    def multiply(self, a: ir.Expr, b: ir.Expr) -> ir.Expr:
        return (tirx.Cast("int32", a) - self.zero_points[0]) * (tirx.Cast("int32", b) - self.zero_points[1])

    def requantise(self, product: ir.Expr) -> ir.Expr:
        return saturate(self.factor(product) + self.output_zero_point, self.low, self.high)

    def __call__(self, a: ir.Expr, b: ir.Expr) -> ir.Expr:
        return self.requantise(self.multiply(a, b))


@dataclass(frozen=True)
class ParametricRelu:
    above: FixedFactor  # for an input that is not negative
    below: RescaledProduct  # of the input and the slope

    def __call__(self, x: ir.Expr, slope: ir.Expr) -> ir.Expr:
        steps = tirx.Cast("int32", x) - self.below.zero_points[0]
        return tirx.Select(steps >= 0, saturate(self.above(steps) + self.below.output_zero_point), self.below(x, slope))
