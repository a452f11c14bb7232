"""The layout of a model's constants, and their C: a typed static struct, or bytes for the caller to place."""

from collections.abc import Sequence

import numpy as np

from tvm_tiny.schedules.footprint import aligned

from .c_names import comment
from .c_types import initialiser, stored_type
from .call_sequence import Value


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
    members, data = [], []
    for value, offset in constant_offsets(constants)[0].items():
        assert value.constant is not None
        remark = comment(f"{value.name} {list(value.shape)}")
        members.append(
            f"  {stored_type(value.dtype)} at_{offset}[{max(value.constant.size, 1)}] TVMGEN_ALIGNED; {remark}"
        )
        data += [f"  .at_{offset} = {{", *(f"    {line}" for line in initialiser(value.constant)), "  },"]
    opening = "} global_const_workspace TVMGEN_POOL(TVM_TINY_CONSTANT_SECTION) = {"
    return "\n".join(["static const struct {", *members, opening, *data, "};\n\n"])


def pool_bytes(constants: Sequence[Value], size: int) -> np.ndarray:
    """The same pool as a little-endian core holds it, padded with zeros to `size`."""
    pool = np.zeros(size, np.uint8)
    for value, offset in constant_offsets(constants)[0].items():
        assert value.constant is not None
        data = value.constant.astype(value.constant.dtype.newbyteorder("<")).tobytes()
        pool[offset : offset + len(data)] = np.frombuffer(data, np.uint8)
    return pool
