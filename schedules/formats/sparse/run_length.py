"""Weights as runs of blocks, of which only those that are not all zero are stored."""

import functools
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.thumb import pairs

HEADER_BYTES, _END_BYTES = 8, 10
_LONGEST_DISTANCE = 255


@dataclass(frozen=True, eq=False)
class RunLengths:
    """The stored blocks of each output, which a kernel reads `lanes` at a time. Distances are in blocks.

    With one lane, a distance counts the blocks skipped since the one before. With more, each lane adds up distances
    of its own, so a distance is from the block stored `lanes` earlier, or from the start of the row.
    A block of zeros bridges a gap that is too long for eight bits, and stands in for an output that has no other.
    """

    linear: Linear
    block: int
    lanes: int
    distances: tuple[np.ndarray, ...]  # uint8 [count] for each output
    values: tuple[np.ndarray, ...]  # int8 [count, block] for each output
    is_split: bool = True  # counts and distances lie apart, which keeps the rest aligned but takes a second pointer
    is_interleaved: bool = False  # a block of four is ordered and offset as `thumb.pairs` describes

    @classmethod
    def encode(cls, linear: Linear, block: int, lanes: int, **layout: bool) -> "RunLengths":
        distances, values = zip(*(_encode(row, lanes) for row in split_blocks(linear.weights, block)), strict=True)
        return cls(linear, block, lanes, distances, values, **layout)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.array([len(distances) for distances in self.distances])

    @property
    def count_bytes(self) -> int:
        return 1 if self.counts.max() < 256 else 2

    @property
    def weight_bytes(self) -> int:
        return int(self.counts.sum()) * (1 + self.block) + self.linear.outputs * self.count_bytes

    @property
    def pads_values(self) -> bool:
        return self.is_split and self.block == 2

    @property
    def outputs_at(self) -> int:
        return HEADER_BYTES + (0 if self.lanes == 1 else 32 * ceil_div(self.linear.outputs, 4))

    @property
    def packed_bytes(self) -> int:
        return self._size(self.weight_bytes + 2 * self.pads_values * int(np.sum(self.counts % 2)))

    @property
    def most_packed_bytes(self) -> int:
        """Of any weights of this shape."""
        return self._size(self.linear.outputs * (4 + ceil_div(self.linear.depth, self.block) * (1 + self.block)))

    def _size(self, weight_bytes: int) -> int:
        return self.outputs_at + weight_bytes + (12 if self.lanes == 1 else 4) * self.linear.outputs + _END_BYTES

    def pack(self, requantiser: Requantiser) -> np.ndarray:
        """The kernels' stream.

        header    the output's zero point and, if split, where the counts and distances start: a word each
        table     with several lanes, the requantiser's two words for each output, filled up to a multiple of four
        outputs   for each: its count, its bias, each block's distance and values, and with one lane the two words
        end       a count of zero, and room to read distances ahead

        If split, the counts and distances are taken out to just before the end, and each output's values fill words.
        """
        table = requantiser.words.astype("<i4")
        parts = [] if self.lanes == 1 else [np.pad(table, ((0, -len(table) % 4), (0, 0)))]
        apart: list[np.ndarray] = []
        for bias, distances, values, words in zip(
            self.linear.folded_bias().astype("<i4"), self.distances, self.values, table, strict=True
        ):
            count = np.array(len(distances), f"<u{self.count_bytes}")
            stored = pairs.interleaved(values) if self.is_interleaved else values
            if self.is_split:
                apart += [count, distances]
                parts += [bias, stored, np.zeros(-stored.size % 4, np.int8)]
            else:
                parts += [count, bias, np.column_stack([distances.view(np.int8), stored])]
            parts += [words] * (self.lanes == 1)
        header = np.array([requantiser.zero_point, HEADER_BYTES + sum(part.nbytes for part in parts)], "<i4")
        stream = b"".join(part.tobytes() for part in (header, *parts, *apart))
        return np.frombuffer(stream.ljust(self.packed_bytes, b"\0"), np.int8)


def split_blocks(weights: np.ndarray, block: int) -> np.ndarray:
    """[outputs, blocks, block], with zeros beyond the depth."""
    return np.pad(weights, [(0, 0), (0, -weights.shape[1] % block)]).reshape(len(weights), -1, block)


def _encode(blocks: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    advance = int(lanes == 1)
    kept = np.flatnonzero(blocks.any(1)) if blocks.any() else np.zeros(1, int)
    positions, slots = [-advance] * lanes, []
    for position in kept.tolist():
        while position > (reach := positions[-lanes] + advance + _LONGEST_DISTANCE):
            positions.append(reach)
        slots.append(len(positions) - lanes)
        positions.append(position)
    distances = (np.subtract(positions[lanes:], positions[:-lanes]) - advance).astype(np.uint8)
    values = np.zeros((len(distances), blocks.shape[1]), np.int8)
    values[slots] = blocks[kept]
    return distances, values
