"""A weighted sum of two int8 tensors: add, subtract, and either with learned factors."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp.streaming import blocks_for
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium
from .pairwise import Pairing, WeightedSum


@dataclass(frozen=True)
class Add(Operator):
    pairing: Pairing
    arithmetic: WeightedSum

    def candidates(self, core: Core) -> Iterator[Candidate]:
        pairing, arithmetic = self.pairing, self.arithmetic
        if core.isa is Isa.HELIUM:
            body = functools.partial(helium.add, arithmetic, pairing.width)
            yield Candidate("add helium", body(pairing.rows).cost(core), functools.partial(self._build, body))
        elif core.isa is Isa.DSP:
            for block in blocks_for(pairing.width):
                body = functools.partial(dsp.add, arithmetic, block, pairing.width)
                cost = body(pairing.rows).cost(core)
                yield Candidate(f"add dsp x{block}", cost, functools.partial(self._build, body))
        else:
            yield Candidate("add", 16 * pairing.rows * pairing.width, self._build)

    def _build(self, assembly: Callable[[int], Assembly] | None = None) -> Kernel:
        rows, width, arithmetic = self.pairing.rows, self.pairing.width, self.arithmetic
        (first, second), offset, shift = arithmetic.multipliers, arithmetic.offset, arithmetic.shift
        low, high = arithmetic.low, arithmetic.high

        @T.prim_func
        def row(a: T.Buffer((width,), "int8"), b: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8")) -> None:
            for i in range(width):
                total: T.int32 = T.Cast("int32", a[i]) * first + T.Cast("int32", b[i]) * second + offset
                y[i] = saturate(total >> shift, low, high)

        intrinsic = RowIntrinsic("add", row, assembly=assembly)
        return Kernel(intrinsic.schedule(rows, rows), in_place=(0, 1) if rows == 1 else (0,))
