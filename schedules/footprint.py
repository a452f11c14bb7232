"""The scratch that a function needs, and an estimate of its machine code, without a C compiler."""

import math
from dataclasses import dataclass

import numpy as np
from tvm import ir, s_tir, tirx

from .cores import Core
from .microkernel import Microkernel, find_microkernel
from .operator import Kernel
from .tir_traversal import ARITHMETIC, calls_to, collect, dtype_of, shape_of

ALIGNMENT = 16

# Bytes of Thumb code for each kind of node, fitted from above to GCC at -O2.
_FUNCTION_BYTES, _LOOP_BYTES, _ACCESS_BYTES, _OPERATION_BYTES = 32, 24, 6, 4
_OPERATIONS = (*ARITHMETIC, tirx.IfThenElse, ir.Call)


@dataclass(frozen=True)
class Footprint:
    scratch_bytes: int
    flash_bytes: int  # constants, and an estimate of the code as if no other layer shared it


def kernel_footprint(kernel: Kernel, core: Core) -> Footprint:
    code = sum(microkernel_bytes(microkernel, core) for microkernel in microkernels_of(kernel.function))
    constants = sum(aligned(array.nbytes) for array in kernel.constants)
    return Footprint(scratch_bytes(kernel.function), constants + code + function_bytes(kernel.function, core))


def aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def buffer_bytes(buffer: ir.Var) -> int:
    return math.prod(shape_of(buffer)) * np.dtype(dtype_of(buffer)).itemsize


def is_scratch(buffer: ir.Var) -> bool:
    """Whether an allocation goes to the arena rather than the stack."""
    return buffer.scope() != "local" and math.prod(shape_of(buffer)) > 1


def scratch_bytes(function: tirx.PrimFunc) -> int:
    buffers = [allocation.buffer for allocation in collect(function.body, tirx.AllocBuffer)]
    buffers += [buffer for block in collect(function.body, s_tir.SBlock) for buffer in block.alloc_buffers]
    return sum(aligned(buffer_bytes(buffer)) for buffer in buffers if is_scratch(buffer))


def microkernels_of(function: tirx.PrimFunc) -> list[Microkernel]:
    """Those that it calls, and those that their twins call, callees first."""
    found: dict[str, Microkernel] = {}
    for call in calls_to(function.body, "tirx.call_extern"):
        kernel = find_microkernel(call.args[0].value)
        if kernel and kernel.symbol not in found:
            found |= {callee.symbol: callee for callee in [*microkernels_of(kernel.definition), kernel]}
    return list(found.values())


def function_bytes(function: tirx.PrimFunc, core: Core) -> int:
    """Its own code, without what it calls."""
    size = _FUNCTION_BYTES + _statement_bytes(function.body)
    return size * 3 // 2 if core.baseline else size  # two-operand instructions and eight registers


def microkernel_bytes(kernel: Microkernel, core: Core) -> int:
    return kernel.assembly.code_bytes if kernel.assembly else function_bytes(kernel.definition, core)


def _statement_bytes(body: tirx.Stmt) -> int:
    accesses = [node.source for node in collect(body, ir.TensorLoad)] + [
        s.buffer for s in collect(body, tirx.BufferStore)
    ]
    loops = collect(body, (tirx.For, tirx.While))
    unrolled = [loop for loop in loops if getattr(loop, "kind", None) == tirx.ForKind.UNROLLED]
    return (
        _LOOP_BYTES * (len(loops) - len(unrolled))
        + _ACCESS_BYTES * sum(buffer.scope() != "local" for buffer in accesses)
        + _OPERATION_BYTES * len(collect(body, _OPERATIONS))
        + sum((int(loop.extent) - 1) * _statement_bytes(loop.body) for loop in unrolled)
    )
