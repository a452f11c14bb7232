"""TFLite's ADD and SUB, row by row."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp.streaming import blocks_for
from tvm_tiny.schedules.elementwise.pairwise import Pairing
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp_rescaled_add as dsp
from . import helium_rescaled_add as helium
from .rescaled_sum import LinearSum, RescaledSum, linear_equivalent


@dataclass(frozen=True)
class SumKernel:
    """One way to add runs of elements that lie one after another."""

    name: str
    formula: RescaledSum | LinearSum
    cost: Callable[[int], float]  # of a call, for so many elements
    body: Callable[[int], Assembly] | None = None  # for so many elements

    def intrinsic(self, width: int, shared: bool = False) -> RowIntrinsic:
        """Its microkernels take (a, b, y), and y may be either input. If b is shared, they take one row a call."""
        formula, body = self.formula, self.body

        @T.prim_func
        def row(a: T.Buffer((width,), "int8"), b: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8")) -> None:
            for i in range(width):
                y[i] = formula(a[i], b[i])

        assembly = None if body is None else lambda rows: body(rows * width)
        return RowIntrinsic("rescaled_add", row, 1 if shared else 2, assembly)


def sum_kernels(exact: RescaledSum, elements: int, isa: Isa) -> Iterator[SumKernel]:
    """For calls of about so many elements."""
    linear, bind = linear_equivalent(exact), functools.partial
    if isa is Isa.HELIUM and linear:
        yield SumKernel("helium", linear, bind(helium.linear_cost, linear), bind(helium.linear_sum, linear))
    elif isa is Isa.HELIUM:
        yield SumKernel("helium stepwise", exact, helium.stepwise_cost, bind(helium.stepwise_sum, exact))
    elif isa is Isa.DSP and linear:
        for block in blocks_for(elements):
            cost, body = bind(dsp.linear_cost, linear, block), bind(dsp.linear_sum, linear, block)
            yield SumKernel(f"dsp x{block}", linear, cost, body)
    elif isa is Isa.DSP:
        yield SumKernel("dsp stepwise", exact, bind(dsp.stepwise_cost, exact), bind(dsp.stepwise_sum, exact))
    elif linear:
        yield SumKernel("portable", linear, lambda count: 16 * count)
    else:
        yield SumKernel("portable stepwise", exact, lambda count: 32 * count)


@dataclass(frozen=True)
class RescaledAdd(Operator):
    pairing: Pairing
    arithmetic: RescaledSum

    def candidates(self, core: Core) -> Iterator[Candidate]:
        for kernel in sum_kernels(self.arithmetic, self.pairing.width, core.isa):
            cost = self.pairing.rows * kernel.cost(self.pairing.width)
            yield Candidate(f"add {kernel.name}", cost, functools.partial(self._build, kernel))

    def _build(self, kernel: SumKernel) -> Kernel:
        rows, width = self.pairing.rows, self.pairing.width
        return Kernel(kernel.intrinsic(width, shared=True).schedule(rows, 1), in_place=(0, 1) if rows == 1 else (0,))
