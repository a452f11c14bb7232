"""Weights as runs of blocks, of which only those that are not all zero are stored."""

from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.sizes import ceil_div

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

    @classmethod
    def encode(cls, linear: Linear, block: int, lanes: int) -> "RunLengths":
        distances, values = zip(*(_encode(row, lanes) for row in split_blocks(linear.weights, block)), strict=True)
        return cls(linear, block, lanes, distances, values)

    @property
    def counts(self) -> np.ndarray:
        return np.array([len(distances) for distances in self.distances])

    @property
    def count_bytes(self) -> int:
        return 1 if self.counts.max() < 256 else 2

    @property
    def weight_bytes(self) -> int:
        return int(self.counts.sum()) * (1 + self.block) + self.linear.outputs * self.count_bytes

    @property
    def table_bytes(self) -> int:
        return 0 if self.lanes == 1 else 32 * ceil_div(self.linear.outputs, 4)

    @property
    def packed_bytes(self) -> int:
        words = 8 * self.linear.outputs if self.lanes == 1 else self.table_bytes + 4 + self.count_bytes
        return self.weight_bytes + 4 * self.linear.outputs + words

    def pack(self, requantiser: Requantiser) -> np.ndarray:
        """For each output, unaligned: its bias as a word, its count, and its blocks.

        With one lane, each block is its distance and then its values, and the requantiser's two words follow them.
        With more, an output's distances all come first, and the words are in a table at the very start, filled up
        to a multiple of four outputs; a bias and a count of zero mark the end.
        """
        table = requantiser.words.astype("<i4")
        parts = [] if self.lanes == 1 else [np.pad(table, ((0, -len(table) % 4), (0, 0)))]
        for bias, distances, values, words in zip(
            self.linear.folded_bias(), self.distances, self.values, table, strict=True
        ):
            parts += [bias.astype("<i4"), np.array(len(distances), f"<u{self.count_bytes}")]
            if self.lanes == 1:
                parts += [np.column_stack([distances.view(np.int8), values]), words]
            else:
                parts += [distances, values]
        return np.frombuffer(b"".join(part.tobytes() for part in parts).ljust(self.packed_bytes, b"\0"), np.int8)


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
