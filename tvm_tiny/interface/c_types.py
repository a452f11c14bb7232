"""C's spelling of TVM's types and values."""

import math

import numpy as np

from tvm_tiny.errors import InputError

_INTEGERS = {f"{sign}int{bits}": f"{sign}int{bits}_t" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# Compilers disagree about half floats, so they are stored as bits and computed as float.
_STORED = _INTEGERS | {"bool": "uint8_t", "float16": "uint16_t", "float32": "float", "float64": "double"}


def stored_type(dtype: str) -> str:
    if dtype not in _STORED:
        raise InputError(f"Tensors of type {dtype} are not supported. Export the model with float32 or int8 instead.")
    return _STORED[dtype]


def value_type(dtype: str) -> str:
    return "float" if dtype == "float16" else stored_type(dtype)


def literal(value: float, dtype: str) -> str:
    """Exact: a float is printed with the fewest digits that read back as the same bits."""
    if dtype.startswith("float"):
        if not math.isfinite(value):
            return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        return repr(float(value)) if dtype == "float64" else f"{np.float32(np.dtype(dtype).type(value))!s}f"
    if dtype in ("int32", "int64") and value == np.iinfo(dtype).min:
        return f"{dtype.upper()}_MIN"
    suffix = {"uint32": "u", "int64": "ll", "uint64": "ull"}.get(dtype, "")
    return f"{int(value)}{suffix}"


def initialiser(array: np.ndarray) -> list[str]:
    """The elements as they are stored, a line at a time."""
    flat = array.reshape(-1)
    flat = flat.view(np.uint16) if flat.dtype == np.float16 else flat.view(np.uint8) if flat.dtype == bool else flat
    dtype = flat.dtype.name
    count = {1: 24, 2: 16}.get(flat.itemsize, 8)
    rows = (flat[start : start + count].tolist() for start in range(0, flat.size, count))
    return [",".join([str(v) if flat.itemsize < 4 else literal(v, dtype) for v in row]) + "," for row in rows] or ["0,"]
