"""Rotary position embedding: each element is mixed with one other of its row, by factors for its position."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm.script import tirx as T

from .cores import Core
from .operator import Candidate, Kernel, Operator
from .quantisation import Quantisation
from .requantisation import saturate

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

    @classmethod
    def of(
        cls,
        outer: int,
        inner: int,
        partners: np.ndarray,
        factors: np.ndarray,
        source: Quantisation,
        output: Quantisation,
    ) -> "Rotary | None":
        """From real factors. None if the output's steps are much finer than the input's."""
        peak = float(np.abs(factors).max())
        ratio = peak * source.scale / output.scale
        if not 0 < ratio <= _GREATEST_RATIO:
            return None
        stored = np.rint(factors / peak * 2**_FACTOR_BITS).astype(np.int16)
        return cls(outer, inner, partners.astype(np.int16), stored, ratio, (source.zero_point, output.zero_point))

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("rotary", 18 * self.outer * self.inner * self.factors[..., 0].size, self._build)

    def _build(self) -> Kernel:
        (positions, width, _), (zero_point, output_zero_point) = self.factors.shape, self.zero_points
        shape, bits = (self.outer, positions, self.inner, width), 15 - max(math.frexp(self.ratio)[1], 0)
        multiplier, shift = round(self.ratio * 2**bits), bits + _FACTOR_BITS - _DROPPED_BITS
        offset = (2 * output_zero_point + 1) << (shift - 1)

        @T.prim_func
        def layer(
            x: T.Buffer(shape, "int8"),
            partners: T.Buffer((width,), "int16"),
            factors: T.Buffer((positions, width, 2), "int16"),
            y: T.Buffer(shape, "int8"),
        ) -> None:
            for outer, position, inner, i in T.grid(*shape):
                own: T.int32 = T.Cast("int32", x[outer, position, inner, i]) - zero_point
                other: T.int32 = T.Cast("int32", x[outer, position, inner, T.Cast("int32", partners[i])]) - zero_point
                total: T.int32 = own * T.Cast("int32", factors[position, i, 0]) + (1 << _DROPPED_BITS - 1)
                total += other * T.Cast("int32", factors[position, i, 1])
                y[outer, position, inner, i] = saturate(((total >> _DROPPED_BITS) * multiplier + offset) >> shift)

        return Kernel(layer, (self.partners, self.factors))
