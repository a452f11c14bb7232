"""The layout of a model's constants, and their C: a typed static struct, or bytes for the caller to place."""

from collections.abc import Sequence

import numpy as np

from tvm_tiny.interface.c_names import comment
from tvm_tiny.interface.c_types import initialiser, stored_type
from tvm_tiny.schedules.kernel.footprint import aligned

from .call_sequence import Value

# A C compiler needs far more time and memory for a list of numbers than for a string.
_LARGEST_TYPED_POOL = 2**22
_BYTES_A_LINE, _BYTES_AT_A_TIME = 1024, 2**22
_PLACED = "TVMGEN_POOL(TVM_TINY_CONSTANT_SECTION)"


def constant_offsets(constants: Sequence[Value]) -> tuple[dict[Value, int], int]:
    """Where each constant starts in the pool, and the pool's size."""
    offsets, size = {}, 0
    for value in constants:
        offsets[value] = size
        size += aligned(max(value.nbytes, 1))
    return offsets, size


def static_pool(constants: Sequence[Value]) -> str:
    if not constants:
        return ""
    offsets, size = constant_offsets(constants)
    if size > _LARGEST_TYPED_POOL:
        return _as_string(pool_bytes(constants, size))
    members, data = [], []
    for value, offset in offsets.items():
        assert value.constant is not None
        remark = comment(f"{value.name} {list(value.shape)}")
        members.append(
            f"  {stored_type(value.dtype)} at_{offset}[{max(value.constant.size, 1)}] TVMGEN_ALIGNED; {remark}"
        )
        data += [f"  .at_{offset} = {{", *(f"    {line}" for line in initialiser(value.constant)), "  },"]
    opening = f"}} global_const_workspace {_PLACED} = {{"
    return "\n".join(["static const struct {", *members, opening, *data, "};\n\n"])


def _as_string(pool: np.ndarray) -> str:
    is_plain = [32 <= byte < 127 and chr(byte) not in '"\\?' for byte in range(256)]  # ? would start a trigraph
    spellings = np.array([chr(byte) if is_plain[byte] else f"\\{byte:03o}" for byte in range(256)], "S4")
    lines = ["/* Little-endian bytes. */", f"static const uint8_t global_const_workspace[{pool.size + 1}] {_PLACED} ="]
    for start in range(0, pool.size, _BYTES_AT_A_TIME):
        padded = spellings[pool[start : start + _BYTES_AT_A_TIME]].tobytes()
        rows = (padded[at : at + 4 * _BYTES_A_LINE] for at in range(0, len(padded), 4 * _BYTES_A_LINE))
        lines.append((b'"' + b'"\n"'.join(rows) + b'"').translate(None, b"\0").decode("ascii"))
    return "\n".join([*lines, ";\n\n"])


def pool_bytes(constants: Sequence[Value], size: int) -> np.ndarray:
    """The same pool as a little-endian core holds it, padded with zeros to `size`."""
    pool = np.zeros(size, np.uint8)
    for value, offset in constant_offsets(constants)[0].items():
        assert value.constant is not None
        data = value.constant.astype(value.constant.dtype.newbyteorder("<")).tobytes()
        pool[offset : offset + len(data)] = np.frombuffer(data, np.uint8)
    return pool
