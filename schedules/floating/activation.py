"""SiLU and both forms of GELU in float."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .exponential import INFINITE_POWER, LEAST_POWER, polynomial, power_of_two
from .work import work

_TANH_FACTOR = -2 * math.sqrt(2 / math.pi) / math.log(2)

# Each is x / (1 + 2^(x * p(x^2))) for a polynomial p. GELU's is a fit whose error is below 3e-8 * |x|.
ACTIVATIONS = {
    "SiLU": (-1 / math.log(2),),
    "GELU tanh": (0.044715 * _TANH_FACTOR, _TANH_FACTOR),
    "GELU": (-5.067239e-09, 3.8163137e-07, -1.1439834e-05, 0.00015957994, 9.404921e-05, -0.10483512, -2.3022094),
}


@dataclass(frozen=True, eq=False)
class FloatActivation(Operator):
    size: int
    name: str  # in ACTIVATIONS
    kind = "float"

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The reference, in float64."""
        x = x.astype(np.float64)
        with np.errstate(over="ignore"):
            return x / (1 + np.exp2(x * np.polyval(ACTIVATIONS[self.name], x * x)))

    def candidates(self, core: Core) -> Iterator[Candidate]:
        terms = len(ACTIVATIONS[self.name])
        each = work(core, 10, trips=1, adds=7 + terms, multiplies=6 + terms + (terms > 1), waits=16 + 2 * terms)
        cost = self.size * (each + work(core, divisions=1, comparisons=2, conversions=2)) + 20
        yield Candidate(f"activation float {self.name}", cost, self._build)

    def _build(self) -> Kernel:
        size, coefficients = self.size, ACTIVATIONS[self.name]

        @T.prim_func
        def activation(x: T.Buffer((size,), "float32"), y: T.Buffer((size,), "float32")) -> None:
            for i in range(size):
                square: T.float32 = x[i] * x[i]
                power: T.float32 = x[i] * polynomial(coefficients, square)
                power = T.max(T.min(power, T.float32(INFINITE_POWER)), T.float32(LEAST_POWER))
                # A cast rounds towards zero, which for a negative number is upwards.
                whole: T.int32 = T.Cast("int32", power - T.float32(INFINITE_POWER))
                whole += INFINITE_POWER
                fraction: T.float32 = power - T.Cast("float32", whole)
                y[i] = x[i] / (T.float32(1) + power_of_two(whole, fraction))

        return Kernel(activation, in_place=(0,))
