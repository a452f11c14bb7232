"""The largest models that the importers take. Past these the refusal is quick, rather than memory running out."""

import math
from collections.abc import Sequence
from pathlib import Path

from tvm_tiny.errors import InputError

FILE_BYTES = 2**31 - 1  # also protobuf's own limit; external data counts too
NODES = 100_000  # once functions are inlined and recurrences unrolled
NESTING = 32  # of functions and branches
TENSOR_ELEMENTS = 2**28
FOLDED_ELEMENTS = 2**30  # of all the constants that are computed while importing


def check_file_size(path: Path, size: int) -> None:
    if size > FILE_BYTES:
        raise InputError(
            f"{path} takes {size:,} bytes, beyond the limit of {FILE_BYTES:,}. Quantise or prune it first."
        )


def check_tensor_size(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > TENSOR_ELEMENTS or min(shape, default=0) < 0:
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
