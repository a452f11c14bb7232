"""A matrix times one vector, with exact 32-bit sums: what keys, values and the head of a step all need.

The matrix is stored in the order of use: for each tile of four rows, for each step along the columns, each row's
bytes for that step. Rows and columns are padded to whole tiles and steps.

    bytes      for DSP, columns 0, 2, 1, 3, so that SXTB16 widens neighbours; otherwise in order
    nibbles    each weight plus 8. A word holds the even columns in its low half and the odd ones in its high half;
               on Helium, 16 bytes hold 16 columns in their low halves and the next 16 in their high halves
"""

import functools
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.attention.kernels import ANY_SIZE, wide
from tvm_tiny.schedules.attention.view import Index
from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.sizes import round_up

ROWS = 4
NIBBLE_OFFSET = 8


@dataclass(frozen=True)
class Tiles:
    isa: Isa
    columns: int  # as stored: a multiple of `step`
    step: int
    nibbles: bool = False
    vector_type: str = "int16"

    @property
    def step_bytes(self) -> int:
        """Of one row."""
        return self.step >> self.nibbles

    @property
    def tile_bytes(self) -> int:
        return ROWS * self.columns >> self.nibbles

    def byte(self, lane: Index) -> Index:
        """Where a column of a step lies among one row's bytes for that step."""
        if self.nibbles:
            return lane % self.step_bytes if self.isa is Isa.HELIUM else lane // 8 * 4 + lane % 2 * 2 + lane % 8 // 4
        return lane % 2 * 2 + lane // 2 if self.isa is Isa.DSP else lane

    def shift(self, lane: Index) -> Index:
        """Of a nibble."""
        return lane // self.step_bytes * 4 if self.isa is Isa.HELIUM else lane % 4 // 2 * 4

    def row_place(self, row: Index) -> Index:
        return row // ROWS * self.tile_bytes + row % ROWS * self.step_bytes

    def column_place(self, column: Index) -> Index:
        return column // self.step * (ROWS * self.step_bytes) + self.byte(column % self.step)

    def stored(self, matrix: ir.Var, place: Index, lane: Index) -> ir.Expr:
        """The number that the kernels multiply by."""
        return wide(matrix[place]) >> self.shift(lane) & 15 if self.nibbles else wide(matrix[place])

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        rows, columns = matrix.shape
        padded = np.pad(matrix, ((0, round_up(rows, ROWS) - rows), (0, self.columns - columns)))
        steps = padded.reshape(-1, ROWS, self.columns // self.step, self.step).swapaxes(1, 2)
        packed = np.zeros((*steps.shape[:3], self.step_bytes), np.uint8)
        for lane in range(self.step):
            values = (steps[..., lane] + NIBBLE_OFFSET * self.nibbles).astype(np.uint8)
            packed[..., self.byte(lane)] |= values << self.shift(lane) if self.nibbles else values
        return packed.reshape(-1).view(np.int8)


@functools.cache
def definition(tiles: Tiles, is_whole: bool) -> tirx.PrimFunc:
    """Four sums for each of `count` tiles, over every column if `is_whole` and otherwise over the first `length`.

    `length` is then a multiple of 8.
    """
    step, step_bytes = tiles.step, tiles.step_bytes
    each = T.unroll if tiles.isa is Isa.PORTABLE and step <= 8 else T.serial

    @T.prim_func
    def product(
        vector: T.Buffer(ANY_SIZE, tiles.vector_type),
        matrix: T.Buffer(ANY_SIZE, "int8"),
        sums: T.Buffer(ANY_SIZE, "int32"),
        count: T.int32,
        length: T.int32,
    ) -> None:
        totals = T.alloc_local((ROWS,), "int32")
        for tile in range(count):
            for row in T.unroll(ROWS):
                totals[row] = 0
            for index in range(tiles.columns // step if is_whole else T.truncdiv(length, step)):
                for lane in each(step):
                    element: T.int32 = wide(vector[index * step + lane])
                    for row in T.unroll(ROWS):
                        place = T.meta_var(tile * tiles.tile_bytes + (index * ROWS + row) * step_bytes)
                        totals[row] += element * tiles.stored(matrix, place + tiles.byte(lane), lane)
            for row in T.unroll(ROWS):
                sums[tile * ROWS + row] = totals[row]

    return product
