"""Float rows of a packed table."""

from collections.abc import Iterator
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.checked_index import checked_index
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .stored import Stored
from .tile import buffer_for
from .work import work


@dataclass(frozen=True, eq=False)
class FloatEmbedding(Operator):
    """ids [count] -> [count, width]. A float row is decoded straight into the output."""

    table: Stored
    count: int
    id_type: str
    wraps: bool  # a negative id counts from the end
    output: Quantisation | None = None  # makes the result int8, for a table that a float layer also reads
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        table = self.table
        quantising = work(core, 6, adds=1, divisions=1, comparisons=2, conversions=1) * bool(self.output)
        cost = self.count * (15 + table.row_cost(core) + table.depth * quantising)
        yield Candidate(
            f"embedding float{table.remark}",
            cost,
            self._build,
            table.weight_format,
            table.nbytes,
            storage=table.storage,
        )

    def _build(self) -> Kernel:
        count, entries, width, constants = self.count, self.table.rows, self.table.depth, self.table.constants
        dtype, wraps, decode = self.id_type, self.wraps, self.table.decoder()
        output = self.output

        @T.prim_func
        def embedding(
            ids: T.Buffer((count,), dtype),
            codes: buffer_for(constants[0]),
            table: buffer_for(constants[1]),
            y: T.Buffer((count * width,), "int8" if output else "float32"),
        ) -> None:
            for i in range(count):
                index = T.meta_var(T.Select(ids[i] < 0, ids[i] + entries, ids[i]) if wraps else ids[i])
                if output is None:
                    decode(codes[0], table[0], y[i * width], checked_index(index, entries))
                else:
                    row = T.alloc_buffer((width,), "float32")
                    decode(codes[0], table[0], row[0], checked_index(index, entries))
                    for k in range(width):
                        steps: T.float32 = row[k] / T.float32(output.scale) + T.float32(output.zero_point + 128.5)
                        y[i * width + k] = T.Cast("int8", T.Cast("int32", T.min(T.max(steps, 0.0), 255.0)) - 128)

        return Kernel(embedding, constants)
