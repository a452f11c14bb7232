"""What running some code is estimated to take."""

import functools
from dataclasses import dataclass

from .cores import Core

# For what GCC makes of our portable C, whose instructions are counted as for Thumb-2. Fitted to whole layers.
_CYCLES_AN_INSTRUCTION = {"m0": 2.4, "m3": 1.55, "m4": 1.4, "m7": 0.95, "m55": 1.25}


@functools.total_ordering
@dataclass(frozen=True, eq=False)
class Cost:
    """Modelled cycles, with no wait states, and instructions. Costs are ordered by cycles.

    A plain number that is added to one, or compared with one, counts instructions of compiled C.
    """

    cycles: float
    instructions: float
    core: Core

    @classmethod
    def of(cls, cost: "Cost | float", core: Core) -> "Cost":
        return cost if isinstance(cost, Cost) else cls(cost * _CYCLES_AN_INSTRUCTION[core.pipeline], cost, core)

    def __add__(self, other: "Cost | float") -> "Cost":
        other = Cost.of(other, self.core)
        return Cost(self.cycles + other.cycles, self.instructions + other.instructions, self.core)

    def __sub__(self, other: "Cost | float") -> "Cost":
        return self + other * -1

    def __mul__(self, factor: float) -> "Cost":
        return Cost(self.cycles * factor, self.instructions * factor, self.core)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cost | int | float) and self.cycles == Cost.of(other, self.core).cycles

    def __lt__(self, other: "Cost | float") -> bool:
        return self.cycles < Cost.of(other, self.core).cycles

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # or a NumPy number on the left would make an array of it


Estimate = Cost | float
