"""The flash that generated code draws in from the C library, and for our own mathematical functions."""

from collections.abc import Iterable, Set

from tvm_tiny.schedules.cores import Core

LONG_CONVERSION = "between a float and a 64-bit integer"

# Rounded up from newlib-nano for Cortex-M. Functions that share code are counted whole.
_FUNCTION_BYTES = {
    "memcpy": 320, "fabs": 16, "copysign": 32, "floor": 160, "ceil": 160, "trunc": 96, "nearbyint": 192, "sqrt": 384,
    "exp": 1024, "log": 1024, "tanh": 1408, "erf": 2560, "pow": 2432, "sin": 4352, "cos": 4352, "tan": 4352,
}  # fmt: skip
_MATHS_BYTES = {"erf": 288, "exp": 256, "log": 272, "log1p": 96, "sqrt": 128, "tanh": 176}  # with an FPU
_OTHER_FUNCTION_BYTES = 2048
_SOFT_FLOAT_BYTES = 2048  # add, multiply, divide, compare and convert, on a core without an FPU
_BASELINE_BYTES = 3072  # slower, longer routines on Armv6-M, which also divides and multiplies long in software
_BASELINE_CONVERSION_BYTES = 4096  # there, a long conversion goes through doubles
_ALWAYS_BYTES = 320  # C compilers turn loops into memset and memcpy


def library_bytes(functions: Set[str], core: Core, uses_floats: bool) -> int:
    size = _ALWAYS_BYTES + (_BASELINE_BYTES if core.baseline else 0)
    size += _BASELINE_CONVERSION_BYTES * (core.baseline and LONG_CONVERSION in functions)
    for name in functions - {LONG_CONVERSION}:
        is_double = name != "memcpy" and (name == "erf" or not name.endswith("f"))
        single = _FUNCTION_BYTES.get(name if name in _FUNCTION_BYTES else name[:-1], _OTHER_FUNCTION_BYTES)
        size += single * (2 if is_double else 1) * (1 if core.fpu else 2)
    return size + (_SOFT_FLOAT_BYTES if uses_floats and not core.fpu else 0)


def maths_bytes(operations: Iterable[str], core: Core) -> int:
    return sum(_MATHS_BYTES[operation] for operation in operations) * (1 if core.fpu else 2)
