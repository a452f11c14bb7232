"""TFLite's int8 operators of two inputs, under any broadcasting."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .helium_rescaled_product import rescaled_product
from .rescaled_product import ParametricRelu, RescaledProduct
from .rescaled_sum import RescaledSum, linear_equivalent


@dataclass(frozen=True)
class Broadcast(Operator):
    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    arithmetic: RescaledSum | RescaledProduct | ParametricRelu

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes((1,), *self.shapes)

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("broadcast", 22 * math.prod(self._shape), self._build)
        if core.isa is Isa.HELIUM and not isinstance(self.arithmetic, RescaledSum) and self._shares_a_row:
            width = math.prod(self.shapes[1])
            rows = math.prod(self._shape) // width
            body = functools.partial(rescaled_product, self.arithmetic, width)
            yield Candidate("broadcast helium", body(rows).cost(core), functools.partial(self._build_rows, body, rows))

    @property
    def _shares_a_row(self) -> bool:
        """Whether the second operand is one row, which every row of the first meets."""
        row = tuple(itertools.dropwhile(lambda extent: extent == 1, self.shapes[1]))
        return math.prod(self.shapes[0]) == math.prod(self._shape) and self._shape[len(self._shape) - len(row) :] == row

    def _build_rows(self, body: Callable[[int], Assembly], rows: int) -> Kernel:
        width, formula = math.prod(self.shapes[1]), self.arithmetic

        @T.prim_func
        def row(a: T.Buffer((width,), "int8"), b: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8")) -> None:
            for i in range(width):
                y[i] = formula(a[i], b[i])

        intrinsic = RowIntrinsic("rescaled_product", row, assembly=body)
        return Kernel(intrinsic.schedule(rows, rows), in_place=(0, 1) if rows == 1 else (0,))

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
