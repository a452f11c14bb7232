"""Powers of two in plain arithmetic, since each C library would round its own exp differently."""

import functools
from collections.abc import Sequence

from tvm import ir

from tvm_tiny.schedules.kernel import script as T

LEAST_POWER, INFINITE_POWER = -126, 128

# 2^f on [-1, 0], to a relative 1e-7.
_FRACTION = (0.00094490306, 0.009205797, 0.055297356, 0.24018015, 0.6931437, 1.0)


def polynomial(coefficients: Sequence[float], x: ir.Expr) -> ir.Expr:
    """The highest power comes first."""
    return functools.reduce(lambda value, term: value * x + term, map(T.float32, coefficients))


def power_of_two(whole: ir.Expr, fraction: ir.Expr) -> ir.Expr:
    """2^(whole + fraction), for an int32 from LEAST_POWER to INFINITE_POWER and a fraction in [-1, 0]."""
    return polynomial(_FRACTION, fraction) * T.reinterpret("float32", (whole + 127) << 23)
