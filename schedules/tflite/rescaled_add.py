"""TFLite's ADD and SUB, row by row."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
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
    body: Callable[[int], Assembly] | None = None  # for so many elements

    def cost(self, elements: int, core: Core) -> Estimate:
        """Of a call."""
        return (
            self.body(elements).cost(core)
            if self.body
            else elements * (16 if isinstance(self.formula, LinearSum) else 32)
        )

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
        yield SumKernel("helium", linear, bind(helium.linear_sum, linear))
    elif isa is Isa.HELIUM:
        yield SumKernel("helium stepwise", exact, bind(helium.stepwise_sum, exact))
    elif isa is Isa.DSP and linear:
        for block in blocks_for(elements):
            yield SumKernel(f"dsp x{block}", linear, bind(dsp.linear_sum, linear, block))
    elif isa is Isa.DSP:
        yield SumKernel("dsp stepwise", exact, bind(dsp.stepwise_sum, exact))
    elif linear:
        yield SumKernel("portable", linear)
    else:
        yield SumKernel("portable stepwise", exact)


@dataclass(frozen=True)
class RescaledAdd(Operator):
    pairing: Pairing
    arithmetic: RescaledSum

    def candidates(self, core: Core) -> Iterator[Candidate]:
        for kernel in sum_kernels(self.arithmetic, self.pairing.width, core.isa):
            cost = self.pairing.rows * kernel.cost(self.pairing.width, core)
            yield Candidate(f"add {kernel.name}", cost, functools.partial(self._build, kernel))

    def _build(self, kernel: SumKernel) -> Kernel:
        rows, width = self.pairing.rows, self.pairing.width
        return Kernel(kernel.intrinsic(width, shared=True).schedule(rows, 1), in_place=(0, 1) if rows == 1 else (0,))
