"""TFLite's int8 operators of two inputs, under any broadcasting."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_factor import FixedFactor
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator
from tvm_tiny.schedules.requantisation import saturate

from .rescaled_sum import RescaledSum, linear_equivalent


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


@dataclass(frozen=True)
class Broadcast(Operator):
    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    arithmetic: RescaledSum | RescaledProduct | ParametricRelu

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes((1,), *self.shapes)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("broadcast", 22 * math.prod(self._shape), self._build)

    def _build(self) -> Kernel:
        shape = self._shape
        axes = [ir.Var(f"i{axis}", "int32") for axis in range(len(shape))]
        padded = [(1,) * (len(shape) - len(own)) + own for own in self.shapes]
        a, b, y = (tirx.decl_buffer(own, "int8", name) for own, name in zip((*padded, shape), "aby", strict=True))

        def element(buffer: ir.Var, own: Sequence[int]) -> ir.Expr:
            return tirx.BufferLoad(buffer, [axis if extent > 1 else 0 for axis, extent in zip(axes, own, strict=True)])

        cheaper = linear_equivalent(self.arithmetic) if isinstance(self.arithmetic, RescaledSum) else None
        body = tirx.BufferStore(y, (cheaper or self.arithmetic)(element(a, padded[0]), element(b, padded[1])), axes)
        for axis, extent in zip(reversed(axes), reversed(shape), strict=True):
            body = tirx.For(axis, 0, extent, tirx.ForKind.SERIAL, body)
        return Kernel(tirx.PrimFunc([a, b, y], body), in_place=tuple(i for i in (0, 1) if padded[i] == shape))
