"""Tensor intrinsics for a schedule of your own."""

import tvm

from tvm_tiny.compiler.options import find_core
from tvm_tiny.schedules.intrinsics.dot import register_dot_intrinsic

from .errors import InputError

__all__ = ["dot_int8"]


def dot_int8(target: str | tvm.target.Target, depth: int = 32) -> str:
    """The name, for `Schedule.tensorize`, of c[2, 2] += int32(a[2, depth]) @ int32(b[2, depth]).T on this target."""
    if not (isinstance(depth, int) and depth > 0 and depth % 16 == 0):
        raise InputError(f"The intrinsic has no depth {depth!r}. Split the reduction by a multiple of 16.")
    return register_dot_intrinsic(find_core(target).isa, depth)
