"""Block-sparse float weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8

from .stored import Stored, narrowest
from .tile import Finish, multiply_add, pointer, tile_count, tile_start
from .work import work

_BLOCKS = (4, 2, 1)
_FARTHEST = 255
_REACH = 256  # floats, of a load's offset
_FEWEST_ZEROS = 0.2  # below this share, no size of block saves enough


@dataclass(frozen=True, eq=False)
class Sparse(Stored):
    """The table holds the blocks that are kept, with a block of zeros wherever a gap is too long for a byte.

    The codes are a word for each row, and one more: the number of blocks before it. Then comes a byte for each
    block: its distance, in blocks, from the one before it or from the start of its row.
    """

    block: int

    storage = "sparse"

    @property
    def name(self) -> str:
        return f"sparse {self.table_dtype} in blocks of {self.block}"

    def row_cost(self, core: Core) -> Cost:
        block = work(core, 3 + 2 * self.block, trips=1, halves=self.block * self.has_halves)
        return work(core, 25 + 3 * self.depth) + self._blocks_a_row * block

    def product_cost(self, core: Core, tile: int, count: int, finish: Finish) -> Cost:
        """Of `product`, for `count` rows of x."""
        far = max(tile - tile_count(_REACH, self.depth), 0)  # rows whose address takes an instruction
        weight = work(core, 1 + tile + far, adds=tile, multiplies=tile, waits=1 / tile, halves=self.has_halves)
        row = self._blocks_a_row * (work(core, 3, trips=1, waits=1 / tile) + self.block * weight) + tile * finish.cost(
            core
        )
        return self.rows * (work(core, 18) + tile_count(count, tile) * (row + work(core, 12, trips=2)))

    @property
    def _blocks_a_row(self) -> float:
        return self.table.size / self.block / self.rows

    def _distance(self, codes: ir.Var, index: ir.Expr) -> ir.Expr:
        """In weights."""
        return read_uint8(codes, 4 * (self.rows + 1) + index) * self.block

    def decoder(self) -> Microkernel:
        depth, block, dtype, distance = self.depth, self.block, self.table_dtype, self._distance

        @T.prim_func
        def decode(codes: pointer("uint8"), table: pointer(dtype), y: pointer(), row: T.int32) -> None:
            for k in range(depth):
                y[k] = T.float32(0)
            position: T.int32 = 0
            end: T.int32 = read_int32(codes, 4 * row + 4)
            for index in range(read_int32(codes, 4 * row), end):
                position += distance(codes, index)
                for j in T.unroll(block):
                    y[position + j] = T.Cast("float32", table[index * block + j])

        return Microkernel("decode_sparse", decode)

    def product(self, core: Core, tile: int, groups: int, finish: Finish) -> Microkernel:
        """A `MatrixProduct`'s microkernel, which computes straight from the blocks for `tile` rows of x at a time."""
        outputs, depth, block, dtype, distance = self.rows, self.depth, self.block, self.table_dtype, self._distance

        @T.prim_func
        def product(
            x: pointer(),
            codes: pointer("uint8"),
            table: pointer(dtype),
            affine: pointer(),
            y: pointer(),
            scratch: pointer(),
            count: T.int32,
        ) -> None:
            totals = T.alloc_local((tile,), "float32")
            for n in range(outputs):
                start: T.int32 = read_int32(codes, 4 * n)
                end: T.int32 = read_int32(codes, 4 * n + 4)
                gain: T.float32 = finish.gain(affine, n)
                bias: T.float32 = finish.bias(affine, n)
                for step in range(tile_count(count, tile)):
                    first: T.int32 = tile_start(step, count, tile)
                    position: T.int32 = (first * groups + n // (outputs // groups)) * depth
                    for r in T.unroll(tile):
                        totals[r] = T.float32(0)
                    for index in range(start, end):
                        position += distance(codes, index)
                        for j in T.unroll(block):
                            weight: T.float32 = T.Cast("float32", table[index * block + j])
                            for r in T.unroll(tile):
                                value = T.meta_var(x[position + r * groups * depth + j])
                                totals[r] = multiply_add(core, totals[r], value, weight)
                    for r in T.unroll(tile):
                        y[(first + r) * outputs + n] = finish.apply(totals[r], gain, bias)

        return Microkernel(f"float_sparse_product_{tile}", product)


def sparse_forms(values: np.ndarray) -> Iterator[Sparse]:
    """One for each size of block that divides a row."""
    rows, depth = values.shape
    if np.count_nonzero(values) > (1 - _FEWEST_ZEROS) * values.size:
        return
    for block in (block for block in _BLOCKS if depth % block == 0):
        blocks = values.reshape(rows, -1, block)
        is_kept = np.count_nonzero(blocks, 2) > 0
        is_kept[0, 0] |= not is_kept.any()  # C has no empty array
        row, position = np.nonzero(is_kept)
        gaps = np.where(np.diff(row, prepend=-1) > 0, position, np.diff(position, prepend=0))
        fillers = np.maximum(gaps - 1, 0) // _FARTHEST
        ends = np.cumsum(fillers + 1)
        distances, table = np.full(ends[-1], _FARTHEST, np.uint8), np.zeros((ends[-1], block), np.float32)
        distances[ends - 1], table[ends - 1] = gaps - fillers * _FARTHEST, blocks[row, position]
        starts = np.append(0, ends)[np.searchsorted(row, np.arange(rows + 1))]
        codes = np.concatenate([starts.astype("<i4").view(np.uint8), distances])
        yield Sparse(rows, depth, codes, narrowest(table.reshape(-1)), block)
