"""The stored forms of a depthwise convolution's weights.

The input's and the output's zero point come first, so that they are no part of the code. Then each output channel has
a record, which is aligned only for Armv6-M: its bias, its requantiser's two words, and
- int8: its taps, in the order of their cells in the plane;
- block-sparse: a byte that counts its blocks, and four bytes a block. A block is three taps along the kernel's width,
  filled up with zeros at the end of a row. Its first byte is the distance in cells from the first tap of the block
  before, or from the kernel's position; then come its first, third and second tap, the order that SXTB16 pairs.
  Blocks of zeros are left out, except to bridge a distance over 255.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear

from .plane import Plane

INPUT_ZERO_POINT, OUTPUT_ZERO_POINT, RECORDS = 0, 1, 4
BIAS, WORDS, TAPS = 0, 4, 12
BLOCK_COUNT, BLOCKS = 12, 13
BLOCK_TAPS, BLOCK_BYTES = 3, 4
TAP_BYTES = (1, 3, 2)  # where a block holds each tap
BYTE_LIMIT = 255
_END_BYTES = 3  # after the last record, since taps may be loaded a word at a time


@dataclass(frozen=True, eq=False)
class Records:
    linear: Linear
    requantiser: Requantiser
    weight_format: str
    bodies: list[bytes]  # what follows each channel's three words
    block_tap_step: int = 0  # cells between the taps of a block; zero for int8

    @property
    def is_sparse(self) -> bool:
        return self.block_tap_step > 0

    @property
    def weight_bytes(self) -> int:
        return sum(map(len, self.bodies))

    @property
    def taps(self) -> np.ndarray:
        """Of all channels in turn, if they are stored as int8."""
        return np.frombuffer(b"".join(self.bodies), np.int8)

    @property
    def mean_blocks(self) -> float:
        return float(np.mean([body[0] for body in self.bodies]))

    def pack(self, plane: Plane, padding: int) -> np.ndarray:
        """With so many bytes after each record."""
        start = np.array([self.linear.input_zero_point, self.requantiser.zero_point, 0, 0], np.int8).tobytes()
        headers = np.column_stack([self.linear.folded_bias(plane.offset), self.requantiser.words]).astype("<i4")
        records = (header.tobytes() + body + bytes(padding) for header, body in zip(headers, self.bodies, strict=True))
        return np.frombuffer(start + b"".join(records) + bytes(_END_BYTES), np.int8)


def stored_forms(linear: Linear, requantiser: Requantiser, plane: Plane) -> Iterator[Records]:
    """int8, and block-sparse if that is smaller."""
    cells = plane.tap_cells.T if plane.transposed else plane.tap_cells  # [height, width]
    in_cell_order = linear.weights[:, np.argsort(cells.reshape(-1))]
    dense = Records(linear, requantiser, "int8", [taps.tobytes() for taps in in_cell_order])
    yield dense
    sparse = _block_sparse(dense, cells, plane.tap_steps[0 if plane.transposed else 1])
    if sparse and sparse.weight_bytes < dense.weight_bytes:
        yield sparse


def _block_sparse(dense: Records, cells: np.ndarray, tap_step: int) -> Records | None:
    if (BLOCK_TAPS - 1) * tap_step >= BYTE_LIMIT:  # a filler would overlap the block before it
        return None
    kernels = dense.linear.weights.reshape(-1, *cells.shape)
    kernels = np.pad(kernels, [(0, 0), (0, 0), (0, -cells.shape[1] % BLOCK_TAPS)])
    starts = cells[:, ::BLOCK_TAPS].reshape(-1)
    order = np.argsort(starts)
    blocks = kernels.reshape(len(kernels), -1, BLOCK_TAPS)[:, order]
    is_kept: np.ndarray = np.count_nonzero(blocks, axis=2) > 0
    if len(kernels) + BLOCK_BYTES * is_kept.sum() >= dense.weight_bytes:
        return None
    runs = [_run_length(starts[order][kept], taps[kept]) for taps, kept in zip(blocks, is_kept, strict=True)]
    if max(map(len, runs)) > BYTE_LIMIT:
        return None
    name = f"block-sparse, blocks of {BLOCK_TAPS} ({1 - is_kept.mean():.0%} zero)"
    bodies = [bytes([len(run)]) + b"".join(run) for run in runs]
    return Records(dense.linear, dense.requantiser, name, bodies, tap_step)


def _run_length(starts: np.ndarray, blocks: np.ndarray) -> list[bytes]:
    run = []
    for distance, taps in zip(np.diff(starts, prepend=0).tolist(), blocks[:, np.argsort(TAP_BYTES)], strict=True):
        fillers = max(distance - 1, 0) // BYTE_LIMIT
        run += [bytes([BYTE_LIMIT, 0, 0, 0])] * fillers
        run.append(bytes([distance - fillers * BYTE_LIMIT]) + taps.tobytes())
    return run
