"""Float rows of a packed table."""

from collections.abc import Iterator
from dataclasses import dataclass

from tvm_tiny.schedules import script as T
from tvm_tiny.schedules.checked_index import checked_index
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .stored import Stored
from .tile import buffer_for


@dataclass(frozen=True, eq=False)
class FloatEmbedding(Operator):
    """ids [count] -> [count, width]. Each row is decoded straight into the output."""

    table: Stored
    count: int
    id_type: str
    wraps: bool  # a negative id counts from the end

    def candidates(self, core: Core) -> Iterator[Candidate]:
        table = self.table
        cost = self.count * (15 + table.row_cost)
        yield Candidate(f"embedding float{table.remark}", cost, self._build, table.weight_format, table.nbytes)

    def _build(self) -> Kernel:
        count, entries, width, constants = self.count, self.table.rows, self.table.depth, self.table.constants
        dtype, wraps, decode = self.id_type, self.wraps, self.table.decoder()

        @T.prim_func
        def embedding(
            ids: T.Buffer((count,), dtype),
            codes: buffer_for(constants[0]),
            table: buffer_for(constants[1]),
            y: T.Buffer((count * width,), "float32"),
        ) -> None:
            for i in range(count):
                index = T.meta_var(T.Select(ids[i] < 0, ids[i] + entries, ids[i]) if wraps else ids[i])
                decode(codes[0], table[0], y[i * width], checked_index(index, entries))

        return Kernel(embedding, constants)
