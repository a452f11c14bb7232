"""Rows of an int8 table, picked by ids that are known only at run time."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp import bytewise as dsp
from tvm_tiny.schedules.helium import bytewise as helium
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.checked_index import checked_index
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_BODIES = {Isa.DSP: dsp.copy_row, Isa.HELIUM: helium.copy_row}
_ROW_COST = 24
_COPY_COSTS = {Isa.PORTABLE: 4.0, Isa.DSP: 0.6, Isa.HELIUM: 0.2}  # a byte


@dataclass(frozen=True, eq=False)
class Embedding(Operator):
    """table [entries, width], ids [count] -> [count, width]. An id outside the table ends the run with an error."""

    entries: int
    width: int
    count: int
    id_type: str
    wraps: bool  # a negative id counts from the end
    table: np.ndarray | None = None  # None if it is the operator's first input

    def candidates(self, core: Core) -> Iterator[Candidate]:
        cost = self.count * (_ROW_COST + _COPY_COSTS[core.isa] * self.width)
        yield Candidate("embedding", cost, functools.partial(self._build, core.isa), "int8", self.entries * self.width)

    def _build(self, isa: Isa) -> Kernel:
        entries, width, count, id_type = self.entries, self.width, self.count, self.id_type
        wrap = entries if self.wraps else 0

        @T.prim_func
        def copy(x: T.Buffer((width,), "int8"), y: T.Buffer((width,), "int8")) -> None:
            for i in range(width):
                y[i] = x[i]

        copy_row = Microkernel("copy_row", copy, _BODIES[isa](width) if isa in _BODIES else None)

        @T.prim_func
        def layer(
            table: T.Buffer((entries, width), "int8"),
            ids: T.Buffer((count,), id_type),
            y: T.Buffer((count, width), "int8"),
        ) -> None:
            for row in range(count):
                entry: T.int32 = checked_index(T.Select(ids[row] < 0, ids[row] + wrap, ids[row]), entries)
                copy_row(table[entry, 0], y[row, 0])

        if self.table is None:
            return Kernel(layer)
        table, ids, y = layer.params
        return Kernel(tirx.PrimFunc([ids, table, y], layer.body), (self.table,))
