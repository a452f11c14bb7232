"""Any function from int8 to int8, as a table."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp import bytewise as dsp
from tvm_tiny.schedules.dsp.streaming import blocks_for
from tvm_tiny.schedules.helium import bytewise as helium
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.packed_stream import read_uint8
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator


@dataclass(frozen=True, eq=False)
class Table(Operator):
    size: int
    entries: np.ndarray  # int8 [256], for the inputs -128 to 127

    def candidates(self, core: Core) -> Iterator[Candidate]:
        size = self.size
        if core.isa is Isa.HELIUM:
            body = helium.look_up(size)
            yield Candidate("table helium", body.cost(core), functools.partial(self._build, body))
        elif core.isa is Isa.DSP:
            for block in blocks_for(size):
                body = dsp.look_up(size, block)
                yield Candidate(f"table dsp x{block}", body.cost(core), functools.partial(self._build, body))
        else:
            yield Candidate("table", 5 * size, self._build)

    def _build(self, body: Assembly | None = None) -> Kernel:
        size = self.size

        @T.prim_func
        def row(x: T.Buffer((size,), "int8"), table: T.Buffer((256,), "int8"), y: T.Buffer((size,), "int8")) -> None:
            for i in range(size):
                y[i] = table[read_uint8(x, i)]

        by_unsigned_byte = np.roll(self.entries, 128)
        intrinsic = RowIntrinsic("table", row, assembly=(lambda _rows: body) if body else None)
        return Kernel(intrinsic.schedule(1, 1), (by_unsigned_byte,), in_place=(0,))
