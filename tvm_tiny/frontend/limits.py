"""The largest models that the importers take. Past these the refusal is quick, rather than memory running out."""

import math
from collections.abc import Sequence
from pathlib import Path

from tvm_tiny.errors import InputError

FILE_BYTES = 2**31 - 1  # also protobuf's own limit; external data counts too
NODES = 100_000  # once functions are inlined and recurrences unrolled
NESTING = 32  # of functions and branches
TENSOR_ELEMENTS = 2**28
RANK = 16
# Of all the constants that are computed while importing: this many, and more for each element that the file stores.
COMPUTED_ELEMENTS = 2**26
COMPUTED_PER_STORED = 64  # a byte of codebook indices becomes four weights, in several steps


def check_file_size(path: Path, size: int) -> None:
    if size > FILE_BYTES:
        raise InputError(
            f"{path} takes {size:,} bytes, beyond the limit of {FILE_BYTES:,}. Quantise or prune it first."
        )


def check_tensor_size(name: str, shape: Sequence[int]) -> None:
    if len(shape) > RANK:
        raise InputError(f"Tensor {name!r} has {len(shape)} axes, beyond the limit of {RANK}. Merge some of them.")
    if min(shape, default=0) < 0:
        raise InputError(f"Tensor {name!r} has the impossible shape {list(shape)}. Check the shapes of the inputs.")
    if math.prod(filter(None, shape)) > TENSOR_ELEMENTS:
        raise InputError(
            f"Tensor {name!r} has the shape {list(shape)}, beyond the limit of {TENSOR_ELEMENTS:,} elements. "
            "Make that layer or the inputs smaller."
        )


def check_node_count(count: int) -> None:
    if count > NODES:
        raise InputError(
            f"The model has more nodes than the limit of {NODES:,}, counting inlined functions and each step of a "
            "recurrent layer. Split it, or run fewer steps in one call."
        )


class ConstantBudget:
    """Keeps a small file from asking for gigabytes, as a few bytes of ConstantOfShape or a sparse weight can."""

    def __init__(self) -> None:
        self._limit, self._spent = COMPUTED_ELEMENTS, 0

    def earn(self, stored_elements: int) -> None:
        self._limit += COMPUTED_PER_STORED * stored_elements

    def spend(self, elements: int) -> None:
        self._spent += elements
        if self._spent > self._limit:
            raise InputError(
                f"The constants that the model computes or expands take {self._spent:,} elements, beyond the limit "
                f"of {self._limit:,} for its size. Make its masks, tables or inputs smaller."
            )
