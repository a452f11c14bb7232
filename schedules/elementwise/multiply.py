"""The elementwise product of two int8 tensors."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp.streaming import blocks_for
from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply, saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium
from .pairwise import Pairing, Product


@dataclass(frozen=True)
class Multiply(Operator):
    pairing: Pairing
    arithmetic: Product

    def candidates(self, core: Core) -> Iterator[Candidate]:
        pairing, arithmetic = self.pairing, self.arithmetic
        if core.isa is Isa.HELIUM:
            body = functools.partial(helium.multiply, arithmetic, pairing.width)
            yield Candidate("multiply helium", body(pairing.rows).cost(core), functools.partial(self._build, body))
        elif core.isa is Isa.DSP:
            for block in blocks_for(pairing.width):
                body = functools.partial(dsp.multiply, arithmetic, block, pairing.width)
                cost = body(pairing.rows).cost(core)
                yield Candidate(f"multiply dsp x{block}", cost, functools.partial(self._build, body))
        else:
            yield Candidate("multiply", 21 * pairing.rows * pairing.width, self._build)

    def _build(self, assembly: Callable[[int], Assembly] | None = None) -> Kernel:
        rows, width, arithmetic = self.pairing.rows, self.pairing.width, self.arithmetic
        (a_zero, b_zero), multiplier, offset = arithmetic.zero_points, arithmetic.multiplier, arithmetic.offset
        left, right = arithmetic.left_shift, arithmetic.right_shift

        @T.prim_func
        def row(a: T.Buffer((width,), "int8"), b: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8")) -> None:
            for i in range(width):
                product: T.int32 = (T.Cast("int32", a[i]) - a_zero) * (T.Cast("int32", b[i]) - b_zero) << left
                away_from_zero = T.meta_var(product >> 31 if right > 0 else 0)
                y[i] = saturate((doubling_high_multiply(product, multiplier) + offset + away_from_zero) >> right)

        intrinsic = RowIntrinsic("multiply", row, assembly=assembly)
        return Kernel(intrinsic.schedule(rows, rows), in_place=(0, 1) if rows == 1 else (0,))
