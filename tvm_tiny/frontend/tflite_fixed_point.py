"""TFLite's fixed-point functions on int64 arrays, to the last bit, for filling tables.

Qn is a 32-bit number with n bits before the point and 31 - n after it.
"""

import math

import numpy as np

from tvm_tiny.schedules.fixed_point.fixed_factor import high_product, rounding_shift
from tvm_tiny.schedules.tflite.fixed_point_softmax import NEWTON_START

ONE = 2**31 - 1  # the nearest that Q0 has


def round_away(values: np.ndarray) -> np.ndarray:
    """C's round: ties go away from zero."""
    return np.trunc(np.asarray(values, np.float64) + np.copysign(0.5, values))


def input_radius(integer_bits: int, shift: int) -> int:
    """The input, in steps, from which on TFLite takes a function of `integer_bits` to have saturated."""
    return math.floor((2**integer_bits - 1) * 2.0 ** (31 - integer_bits - shift))


def exponential(x: np.ndarray, integer_bits: int) -> np.ndarray:
    """Q0, for x <= 0: a series about -1/8 for the part below a quarter, times a factor for each bit above."""
    quarter = 1 << 29 - integer_bits
    part = (x & quarter - 1) - quarter
    t = (part << integer_bits) + 2**28
    square = high_product(t, t)
    higher = rounding_shift(high_product(square, square), 2) + high_product(square, t)
    series = t + rounding_shift(high_product(higher, _q0(1 / 3)) + square, 1)
    result = _q0(math.exp(-1 / 8)) + high_product(series, _q0(math.exp(-1 / 8)))
    for bit in range(integer_bits + 2):
        result = np.where((part - x) & quarter << bit, high_product(result, _q0(math.exp(-(2**bit) / 4))), result)
    return np.where(x == 0, ONE, result)


def logistic(x: np.ndarray) -> np.ndarray:
    """Q4 to Q0."""
    positive = np.minimum(_two_over_one_plus(exponential(-np.abs(x), 4)) << 1, ONE)
    return np.where(x == 0, 2**30, np.where(x > 0, positive, ONE - positive))


def tanh(x: np.ndarray) -> np.ndarray:
    """Q4 to Q0. Reading the input as Q5 doubles it."""
    return np.sign(x) * np.minimum(_two_over_one_plus(exponential(-np.abs(x), 5)) - 2**29 << 2, ONE)


def _two_over_one_plus(x: np.ndarray) -> np.ndarray:
    """Q0 to Q2, by three steps of Newton's method."""
    half = x + 2**31 >> 1
    estimate = NEWTON_START[0] + high_product(half, NEWTON_START[1])
    for _ in range(3):
        estimate = estimate + (high_product(estimate, 2**29 - high_product(half, estimate)) << 2)
    return estimate


def _q0(value: float) -> int:
    return round(value * 2**31)
