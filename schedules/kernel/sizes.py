"""Arithmetic on sizes."""

from typing import TypeVar

import numpy as np

_Size = TypeVar("_Size", int, np.ndarray)


def ceil_div(size: _Size, unit: int) -> _Size:
    return -(-size // unit)


def round_up(size: _Size, unit: int) -> _Size:
    return ceil_div(size, unit) * unit


def saves_a_quarter(nbytes: float, other_bytes: float) -> bool:
    """Whether a weight format is so much smaller than another that it wins even if it is slower."""
    return nbytes <= 0.75 * other_bytes
