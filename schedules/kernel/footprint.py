"""The scratch that a function needs, and an estimate of its machine code, without a C compiler."""

import math
from dataclasses import dataclass

import numpy as np
from tvm import ir, s_tir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.operator import Kernel

from .microkernel import Microkernel, microkernels_of
from .sizes import round_up
from .tir_traversal import ARITHMETIC, collect, dtype_of, shape_of

ALIGNMENT = 16

# Bytes of Thumb code for each kind of node, fitted from above to GCC at -O2. An access includes its index.
_FUNCTION_BYTES, _LOOP_BYTES, _BRANCH_BYTES, _CALL_BYTES, _ACCESS_BYTES, _INTEGER_BYTES = 24, 16, 12, 8, 6, 2
_FPU_BYTES, _SOFT_FLOAT_BYTES = 4, 8
_NOT_CALLS = ("tirx.address_of", "tirx.buffer_data", "tirx.if_then_else")


@dataclass(frozen=True)
class Footprint:
    scratch_bytes: int
    flash_bytes: int  # constants, and an estimate of the code as if no other layer shared it


def kernel_footprint(kernel: Kernel, core: Core) -> Footprint:
    code = sum(microkernel_bytes(microkernel, core) for microkernel in microkernels_of(kernel.function))
    constants = sum(aligned(array.nbytes) for array in kernel.constants)
    return Footprint(scratch_bytes(kernel.function), constants + code + function_bytes(kernel.function, core))


def aligned(size: int) -> int:
    return round_up(size, ALIGNMENT)


def buffer_bytes(buffer: ir.Var) -> int:
    return math.prod(shape_of(buffer)) * np.dtype(dtype_of(buffer)).itemsize


def is_scratch(buffer: ir.Var) -> bool:
    """Whether an allocation goes to the arena rather than the stack."""
    return buffer.scope() != "local" and math.prod(shape_of(buffer)) > 1


def scratch_bytes(function: tirx.PrimFunc) -> int:
    buffers = [allocation.buffer for allocation in collect(function.body, tirx.AllocBuffer)]
    buffers += [buffer for block in collect(function.body, s_tir.SBlock) for buffer in block.alloc_buffers]
    return sum(aligned(buffer_bytes(buffer)) for buffer in buffers if is_scratch(buffer))


def function_bytes(function: tirx.PrimFunc, core: Core) -> int:
    """Its own code, without what it calls."""
    size = _FUNCTION_BYTES + _statement_bytes(function.body, core)
    return size * 5 // 4 if core.baseline else size  # two-operand instructions and eight registers


def microkernel_bytes(kernel: Microkernel, core: Core) -> int:
    return kernel.assembly.code_bytes(core) if kernel.assembly else function_bytes(kernel.definition, core)


def _statement_bytes(body: tirx.Stmt, core: Core) -> int:
    loads, stores = collect(body, ir.TensorLoad), collect(body, tirx.BufferStore)
    buffers = [load.source for load in loads] + [store.buffer for store in stores]
    operations, indexing = collect(body, ARITHMETIC), collect([list(x.indices) for x in loads + stores], ARITHMETIC)
    floats = sum(dtype_of(operation).startswith("float") for operation in operations)
    loops = collect(body, (tirx.For, tirx.While))
    unrolled = [loop for loop in loops if getattr(loop, "kind", None) == tirx.ForKind.UNROLLED]
    return (
        _LOOP_BYTES * (len(loops) - len(unrolled))
        + _BRANCH_BYTES * len(collect(body, tirx.IfThenElse))
        + _CALL_BYTES * sum(call.op.name not in _NOT_CALLS for call in collect(body, ir.Call))
        + _ACCESS_BYTES * sum(buffer.scope() != "local" for buffer in buffers)
        + _INTEGER_BYTES * max(len(operations) - len(indexing) - floats, 0)
        + (_FPU_BYTES if core.fpu else _SOFT_FLOAT_BYTES) * floats
        + sum((int(loop.extent) - 1) * _statement_bytes(loop.body, core) for loop in unrolled)
    )
