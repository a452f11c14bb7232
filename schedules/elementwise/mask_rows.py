"""Each row times a value that is known only at run time, usually the 0 or 1 of a padding mask."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp import bytewise as dsp
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.helium import bytewise as helium
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.mask import MULTIPLIER_BITS, Mask, nearest_integer
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_BODIES = {Isa.DSP: dsp.scale_row, Isa.HELIUM: helium.scale_row}
_ROW_COST = 30
_MASK_COSTS = {Isa.PORTABLE: 4.0, Isa.DSP: 0.1, Isa.HELIUM: 0.03}  # an element, in place, with a quarter zeroed
_SCALE_COSTS = {Isa.PORTABLE: 7.0, Isa.DSP: 4.5, Isa.HELIUM: 1.5}


@dataclass(frozen=True)
class MaskRows(Operator):
    """x [rows, width] * mask [rows]."""

    rows: int
    width: int
    mask: Mask
    input: Quantisation
    output: Quantisation

    def candidates(self, core: Core) -> Iterator[Candidate]:
        an_element = (_MASK_COSTS if self.input == self.output else _SCALE_COSTS)[core.isa]
        cost = self.rows * (_ROW_COST + an_element * self.width)
        yield Candidate("mask rows", cost, functools.partial(self._build, core.isa))

    def _build(self, isa: Isa) -> Kernel:
        rows, width, mask, scale_row = self.rows, self.width, self.mask, self._scale_row(isa)
        factor = mask.scale * self.input.scale / self.output.scale * 2**MULTIPLIER_BITS
        limit = 256 << MULTIPLIER_BITS  # from here on, all but the zero point saturates

        @T.prim_func
        def layer(
            x: T.Buffer((rows, width), "int8"),
            values: T.Buffer((rows,), mask.dtype),
            y: T.Buffer((rows, width), "int8"),
        ) -> None:
            for row in range(rows):
                scale_row(x[row, 0], y[row, 0], nearest_integer(mask.steps(values[row]), factor, limit))

        return Kernel(layer, in_place=(0,))

    def _scale_row(self, isa: Isa) -> Microkernel:
        width, input_zero_point, output_zero_point = self.width, self.input.zero_point, self.output.zero_point
        offset = (2 * output_zero_point + 1) << (MULTIPLIER_BITS - 1)

        @T.prim_func
        def scale_row(x: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8"), multiplier: T.int32) -> None:
            if multiplier == 0:
                for i in range(width):
                    y[i] = T.int8(output_zero_point)
            elif multiplier == 1 << MULTIPLIER_BITS and input_zero_point == output_zero_point:
                for i in range(width):
                    y[i] = x[i]
            else:
                for i in range(width):
                    scaled: T.int32 = (T.Cast("int32", x[i]) - input_zero_point) * multiplier + offset
                    y[i] = saturate(scaled >> MULTIPLIER_BITS)

        body = _BODIES[isa](width, input_zero_point, output_zero_point) if isa in _BODIES else None
        return Microkernel("scale_row", scale_row, body)
