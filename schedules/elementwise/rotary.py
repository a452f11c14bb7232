"""Rotary position embedding: each element is mixed with one other of its row, by factors for its position."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.checked_index import checked_index
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_FACTOR_BITS, _DROPPED_BITS = 14, 8  # of fraction; what is left of the sum fits 16 bits
_GREATEST_RATIO = 16  # of output steps to an input step, at which the two roundings cost under half a step


@dataclass(frozen=True, eq=False)
class Rotary(Operator):
    """On [outer, positions, inner, width]. The factors hold no scale, so that all layers share one table."""

    outer: int
    inner: int
    partners: np.ndarray  # int16 [width]
    factors: np.ndarray  # int16 [positions, width, (own, partner's)]
    ratio: float  # output steps for an input step and a factor of 1
    zero_points: tuple[int, int]  # of the input and the output
    looks_up: bool = False  # the input holds one position, which a second input names

    @classmethod
    def of(
        cls,
        outer: int,
        inner: int,
        partners: np.ndarray,
        factors: np.ndarray,
        source: Quantisation,
        output: Quantisation,
        *,
        looks_up: bool = False,
    ) -> "Rotary | None":
        """From real factors. None if the output's steps are much finer than the input's."""
        peak = float(np.abs(factors).max())
        ratio = peak * source.scale / output.scale
        if not 0 < ratio <= _GREATEST_RATIO:
            return None
        stored = np.rint(factors / peak * 2**_FACTOR_BITS).astype(np.int16)
        zero_points = (source.zero_point, output.zero_point)
        return cls(outer, inner, partners.astype(np.int16), stored, ratio, zero_points, looks_up)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        rows = self.outer * self.inner * (1 if self.looks_up else len(self.factors))
        yield Candidate("rotary", 18 * rows * self.partners.size, self._build)

    def _build(self) -> Kernel:
        (positions, width, _), (zero_point, output_zero_point) = self.factors.shape, self.zero_points
        looks_up = self.looks_up
        shape, bits = (
            (self.outer, 1 if looks_up else positions, self.inner, width),
            15 - max(math.frexp(self.ratio)[1], 0),
        )
        multiplier, shift = round(self.ratio * 2**bits), bits + _FACTOR_BITS - _DROPPED_BITS
        offset = (2 * output_zero_point + 1) << (shift - 1)

        @T.prim_func
        def layer(
            x: T.Buffer(shape, "int8"),
            named: T.Buffer((1,), "int32"),
            partners: T.Buffer((width,), "int16"),
            factors: T.Buffer((positions, width, 2), "int16"),
            y: T.Buffer(shape, "int8"),
        ) -> None:
            first: T.int32 = checked_index(named[0], positions) if looks_up else 0
            for outer, position, inner, i in T.grid(*shape):
                own: T.int32 = T.Cast("int32", x[outer, position, inner, i]) - zero_point
                other: T.int32 = T.Cast("int32", x[outer, position, inner, T.Cast("int32", partners[i])]) - zero_point
                total: T.int32 = own * T.Cast("int32", factors[first + position, i, 0]) + (1 << _DROPPED_BITS - 1)
                total += other * T.Cast("int32", factors[first + position, i, 1])
                y[outer, position, inner, i] = saturate(((total >> _DROPPED_BITS) * multiplier + offset) >> shift)

        x, _, *others = layer.params
        return Kernel(layer if looks_up else tirx.PrimFunc([x, *others], layer.body), (self.partners, self.factors))
