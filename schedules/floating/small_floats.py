"""Weights as 8-bit floats, with a power of two for each block and FP16 for the outliers."""

from collections.abc import Iterator
from dataclasses import dataclass

import ml_dtypes
import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8

from .stored import Stored, narrowest
from .tile import pointer, tile_count
from .work import work

_BLOCKS = (16, 32, 64, 128)
_LARGEST = 448  # of E4M3
_LEVEL_STEP = 2.0**-9  # its smallest value
_MOST_OUTLIERS = 0.15  # beyond this share, FP16 is as small
_MOST_WEIGHTS = 2**31


@dataclass(frozen=True, eq=False)
class SmallFloats(Stored):
    """A weight is its E4M3 code times its block's scale, unless it is an outlier.

    The table holds a scale a block, row after row, and then the outliers. The codes are a word for each outlier, its
    place in the matrix, in rising order; and then a byte for each weight.
    """

    block: int
    outliers: int

    @property
    def name(self) -> str:
        return f"8-bit floats per {self.block}" + (f" with {self.outliers:,} outliers" if self.outliers else "")

    def row_cost(self, core: Core) -> Cost:
        blocks = tile_count(self.depth, self.block) * work(core, 10, multiplies=1, halves=self.has_halves)
        outliers = 10 * (self.outliers.bit_length() + self.outliers / self.rows)
        return 15 + blocks + self.depth * work(core, 17, trips=1, multiplies=1, waits=3, conversions=1) + outliers

    def decoder(self) -> Microkernel:
        depth, block, outliers, dtype = self.depth, self.block, self.outliers, self.table_dtype
        blocks = tile_count(depth, block)
        scales = self.rows * blocks

        @T.prim_func
        def decode(codes: pointer("uint8"), table: pointer(dtype), y: pointer(), row: T.int32) -> None:
            for index in range(blocks):
                step: T.float32 = T.Cast("float32", table[row * blocks + index]) * T.float32(_LEVEL_STEP)
                for k in range(index * block, T.min((index + 1) * block, depth)):
                    code: T.int32 = read_uint8(codes, 4 * outliers + row * depth + k)
                    # The first two powers of two share a step, and the second brings the leading one.
                    shift: T.int32 = T.max((code >> 3 & 15) - 1, 0)
                    level: T.int32 = ((code & 127) - 8 * shift) << shift
                    y[k] = T.Cast("float32", T.Select(code < 128, level, -level)) * step
            if outliers > 0:
                first: T.int32 = 0
                end: T.int32 = outliers
                while first < end:
                    middle: T.int32 = (first + end) >> 1
                    if read_int32(codes, 4 * middle) < row * depth:
                        first = middle + 1
                    else:
                        end = middle
                for index in range(first, T.min(first + depth, outliers)):
                    place: T.int32 = read_int32(codes, 4 * index) - row * depth
                    if place >= depth:
                        break
                    y[place] = T.Cast("float32", table[scales + index])

        return Microkernel("decode_8_bit_floats", decode)


def small_floats(values: np.ndarray) -> Iterator[SmallFloats]:
    """One for each size of block at which nearly all the weights have such a code."""
    has_short_mantissa = values.view(np.uint32) & np.uint32(2**20 - 1) == 0
    if has_short_mantissa.mean() < 1 - _MOST_OUTLIERS or values.size >= _MOST_WEIGHTS:
        return
    rows, depth = values.shape
    for block in dict.fromkeys(min(size, depth) for size in (*_BLOCKS, depth)):
        sizes = np.pad(np.abs(values) * has_short_mantissa, ((0, 0), (0, -depth % block))).reshape(rows, -1, block)
        peaks = sizes.max(2).astype(np.float64)
        # No lower than FP16's least value, so that the table can be in FP16.
        scales = np.exp2(np.ceil(np.log2(np.maximum(peaks / _LARGEST, 2.0**-24)))).astype(np.float32)
        spread = scales.repeat(block, 1)[:, :depth]
        codes = np.clip(values / spread, -_LARGEST, _LARGEST).astype(ml_dtypes.float8_e4m3fn)
        places = np.flatnonzero(codes.astype(np.float32) * spread != values)
        packed = np.concatenate([places.astype("<i4").view(np.uint8), codes.view(np.uint8).reshape(-1)])
        table = narrowest(np.concatenate([scales.reshape(-1), values.reshape(-1)[places]]))
        yield SmallFloats(rows, depth, packed, table, block, len(places))
