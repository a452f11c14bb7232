"""A matrix packed for register tiles: one stream, in the order of use.

    header   the output's zero point, so that layers which differ only in it share their code, and the two
             requantisation words, if all outputs share them
    tiles    of `width` outputs each, the last perhaps narrower:
        a bias word for each output
        for each step along the depth, each output's weights for that step
        unless they are shared, the requantisation words: in pairs, or on Helium all first words, then all second
    slack    on Helium, room for a vector load to overrun

A step is 4 weights, or 16 on Helium. The last is padded only to a multiple of 4.
"""

import enum
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.packed_stream import read_int32
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up
from tvm_tiny.schedules.thumb import pairs

Index: TypeAlias = ir.Expr | int

PAIR_OFFSET = 127
SEGMENT_DEPTH = 256  # 256 * 128 * 255 < 2^23


class Coding(enum.Enum):
    BYTES = "bytes"
    # For DSP. Each halfword is the number H = 256 * w0 + w1. With a = x0 - 127, H * a + w1 * (256 * x1 - a) is
    # 256 * (w0 * a + w1 * x1), so SMLAD takes the word as it is, and only w1 needs an SXTB16.
    # Sums and biases are scaled by 256, and may wrap on the way.
    PAIRS = "pairs"
    # The same weights where a scaled sum would overflow: it is moved to an unscaled one every SEGMENT_DEPTH weights.
    DEEP_PAIRS = "deep_pairs"
    # Two outputs share each byte, the first in the low half. For DSP each nibble is the weight plus 8.
    NIBBLES = "nibbles"
    # For cores without SIMD: each word is ordered and offset as `thumb.pairs` describes.
    INTERLEAVED = "interleaved"

    @property
    def is_paired(self) -> bool:
        return self in (Coding.PAIRS, Coding.DEEP_PAIRS)


@dataclass(frozen=True, eq=False)
class WeightTiles:
    outputs: int
    depth: int
    width: int
    coding: Coding
    requantiser: Requantiser
    padded: bool = False  # the last tile is stored at the full width

    @property
    def isa(self) -> Isa:
        return self.requantiser.isa

    @property
    def widens_rows(self) -> bool:
        """Whether the kernel first copies its rows to scratch, as halfwords."""
        return self.isa is Isa.DSP or self.coding is Coding.INTERLEAVED

    @property
    def step(self) -> int:
        return 16 if self.isa is Isa.HELIUM else 4

    @property
    def last_step_bytes(self) -> int:
        """Of one output in a last step that is short, or zero."""
        return round_up(self.depth % self.step, 4)

    @property
    def spans(self) -> list[tuple[int, int, int]]:
        """(tiles, outputs stored in each, outputs that exist) for the whole tiles and for the last."""
        whole, rest = divmod(self.outputs, self.width)
        spans = [(whole, self.width, self.width), (int(rest > 0), self.width if self.padded else rest, rest)]
        return [span for span in spans if span[0]]

    @property
    def header_bytes(self) -> int:
        return 4 + 8 * self.requantiser.is_shared

    @property
    def tiles_bytes(self) -> int:
        return sum(count * self.tile_bytes(width) for count, width, _ in self.spans)

    @property
    def size(self) -> int:
        return self.header_bytes + self.tiles_bytes + 12 * (self.isa is Isa.HELIUM)

    def lanes(self, width: int) -> int:
        """Bytes for each position along the depth."""
        return ceil_div(width, 2) if self.coding is Coding.NIBBLES else width

    def weight_bytes(self, width: int) -> int:
        return self.lanes(width) * ceil_div(self.depth, 4) * 4

    def word_bytes(self, width: int) -> int:
        return 0 if self.requantiser.is_shared else 8 * width

    def tile_bytes(self, width: int) -> int:
        return 4 * width + self.weight_bytes(width) + self.word_bytes(width)

    def pack(self, linear: Linear) -> np.ndarray:
        bias = linear.folded_bias()
        if self.coding.is_paired:
            bias = bias + PAIR_OFFSET * linear.weights[:, ::2].sum(1, dtype=np.int64)
        if self.coding is Coding.PAIRS:
            bias = bias * 256
        extra = -self.outputs % self.width if self.padded else 0
        bias, words = np.pad(bias, (0, extra)), np.pad(self.requantiser.words, ((0, extra), (0, 0)))
        parts = [self.pack_header()]
        for first in range(0, self.outputs, self.width):
            tile = slice(first, first + self.width)
            parts += [bias[tile].astype("<i4"), self.pack_weights(linear, tile)]
            if not self.requantiser.is_shared:
                parts.append((words[tile].T if self.isa is Isa.HELIUM else words[tile]).astype("<i4"))
        return np.frombuffer(b"".join(part.tobytes() for part in parts).ljust(self.size, b"\0"), np.int8)

    def pack_header(self) -> np.ndarray:
        words = [self.requantiser.zero_point, *self.requantiser.words[: int(self.requantiser.is_shared)].flat]
        return np.array(words, "<i4").view(np.int8)

    def pack_weights(self, linear: Linear, tile: slice) -> np.ndarray:
        weights = np.pad(linear.weights[tile].astype(np.int16), ((0, 0), (0, -self.depth % 4)))
        if self.coding.is_paired:
            weights = np.ascontiguousarray(256 * weights[:, ::2] + weights[:, 1::2], "<i2").view(np.int8)
        elif self.coding is Coding.INTERLEAVED:
            weights = pairs.interleaved(weights)
        elif self.coding is Coding.NIBBLES:
            nibbles = (np.pad(weights, ((0, len(weights) % 2), (0, 0))) + 8 * (self.isa is Isa.DSP)) & 15
            weights = nibbles[::2] | nibbles[1::2] << 4
        steps = np.split(weights.astype(np.int8), range(self.step, self.depth, self.step), axis=1)
        return np.concatenate([step.reshape(-1) for step in steps])

    # The rest reads the stream in TIR. `start` is a tile's first byte, and n an output within it.

    def position(self, start: Index, width: int, lane: Index, step: Index, step_bytes: int) -> Index:
        """Of a lane's first byte in a step."""
        return start + 4 * width + step * self.step * self.lanes(width) + lane * step_bytes

    def weight(
        self, packed: ir.Var, start: Index, width: int, n: Index, step: Index, k: Index, step_bytes: int
    ) -> ir.Expr:
        """The k-th of a step."""
        if self.coding is Coding.NIBBLES:
            byte = tirx.Cast("int32", packed[self.position(start, width, n // 2, step, step_bytes) + k])
            return (byte >> n % 2 * 4 & 15) - 8 if self.isa is Isa.DSP else byte << 28 - n % 2 * 4 >> 28
        first = self.position(start, width, n, step, step_bytes)
        if self.coding is Coding.BYTES:
            return tirx.Cast("int32", packed[first + k])
        if self.coding is Coding.INTERLEAVED:
            return tirx.Cast("int32", pairs.recoded(packed[first + pairs.byte_of(k)], k))
        low, high = (tirx.Cast("int32", packed[first + k // 2 * 2 + half]) for half in range(2))
        return tirx.Select(k % 2 == 0, high - (low >> 7), low)

    def element(self, packed: ir.Var, output: ir.Expr, k: ir.Expr) -> ir.Expr:
        """Any one weight of the matrix, out of the order of use."""
        tile, n, step = output // self.width, output % self.width, k // self.step
        start, steps = self.header_bytes + tile * self.tile_bytes(self.width), self.depth // self.step

        def in_tile(width: int) -> ir.Expr:
            whole, last = (
                self.weight(packed, start, width, n, step, k % self.step, size)
                for size in (self.step, self.last_step_bytes or self.step)
            )
            return tirx.if_then_else(step < steps, whole, last) if 0 < self.last_step_bytes < self.step else whole

        (count, width, _), (_, last_width, _) = self.spans[0], self.spans[-1]
        if width == last_width:
            return in_tile(width)
        return tirx.if_then_else(tile < count, in_tile(width), in_tile(last_width))

    def activation(self, value: ir.Expr, k: Index) -> ir.Expr:
        widened = tirx.Cast("int32", value)
        return widened - (1 - k % 2) * PAIR_OFFSET if self.coding.is_paired else widened

    def bias(self, packed: ir.Var, start: Index, n: Index) -> ir.Expr:
        word = read_int32(packed, start + 4 * n)
        return word >> 8 if self.coding is Coding.PAIRS else word

    def total(self, accumulated: ir.Expr) -> ir.Expr:
        return accumulated << 8 >> 8 if self.coding is Coding.PAIRS else accumulated

    def word(self, packed: ir.Var, start: Index, width: int, n: Index, which: int) -> ir.Expr:
        """An output's first or second requantisation word."""
        if self.requantiser.is_shared:
            return read_int32(packed, 4 + 4 * which)
        index = which * width + n if self.isa is Isa.HELIUM else 2 * n + which
        return read_int32(packed, start + 4 * width + self.weight_bytes(width) + 4 * index)


@dataclass(frozen=True, eq=False)
class TiledProduct:
    """What a microkernel (x, packed, y, scratch, count) is specialised to. It does `count` tiles of `rows` rows."""

    tiles: WeightTiles
    rows: int
    copies: int  # of a step's code, at most
    stride: int  # between rows of y
    in_place: bool  # it reads a tile of rows before it writes their results
    row_step: int  # between rows of x, which overlap if it is less than the depth

    @property
    def scratch_bytes(self) -> int:
        steps = ceil_div(self.tiles.depth, self.tiles.step)
        return self.rows * steps * self.tiles.step * (2 if self.tiles.widens_rows else self.in_place)

    def copies_for(self, live: int) -> int:
        """A last tile that is a small part of the work is not worth much code."""
        is_minor = live < self.tiles.width and self.tiles.outputs > 8 * self.tiles.width
        return min(self.copies, 2) if is_minor else self.copies
