"""The bodies of a step's microkernels without SIMD."""

from tvm_tiny.schedules.attention.thumb import write_weights
from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.thumb.baseline import writer_for


def weigh(isa: Isa, keys: int) -> Assembly:
    """(exponentials, weights, count, multiplier, total)"""
    asm = writer_for(isa)
    with asm.function():
        write_weights(asm, keys, count="r2", multiplier="r3", record="r1")
        asm("ldr r0, [sp, #36]", "str r7, [r0]")
    return asm
