"""Weights as runs of blocks, of which only those that are not all zero are stored."""

from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.requantiser import Requantiser

from .operator import Linear

_LONGEST_DISTANCE = 255


@dataclass(frozen=True, eq=False)
class RunLengths:
    """The stored blocks of each output, which a kernel reads `lanes` at a time. Distances are in blocks.

    With one lane, a distance counts the blocks skipped since the one before. With more, each lane adds up distances
    of its own, so a distance is from the block stored `lanes` earlier, or from the start of the row.
    A block of zeros bridges a gap that is too long for eight bits.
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
    def packed_bytes(self) -> int:
        return self.weight_bytes + 12 * self.linear.outputs

    def pack(self, requantiser: Requantiser) -> np.ndarray:
        """For each output, unaligned: its bias as a word, its count, its blocks, and the requantiser's two words.

        With one lane, each block is its distance and then its values. With more, all the distances come first.
        """
        parts = []
        for bias, distances, values, words in zip(
            self.linear.folded_bias(), self.distances, self.values, requantiser.words, strict=True
        ):
            blocks = [np.column_stack([distances.view(np.int8), values])] if self.lanes == 1 else [distances, values]
            count = np.array(len(distances), f"<u{self.count_bytes}")
            parts += [bias.astype("<i4"), count, *blocks, words.astype("<i4")]
        return np.frombuffer(b"".join(part.tobytes() for part in parts), np.int8)


def split_blocks(weights: np.ndarray, block: int) -> np.ndarray:
    """[outputs, blocks, block], with zeros beyond the depth."""
    return np.pad(weights, [(0, 0), (0, -weights.shape[1] % block)]).reshape(len(weights), -1, block)


def _encode(blocks: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    advance = int(lanes == 1)
    kept = np.flatnonzero(blocks.any(1))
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
