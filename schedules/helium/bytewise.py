"""Helium bodies of the microkernels that map each byte on its own: look-up, copy and scaling."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.mask import MULTIPLIER_BITS

from .streaming import predicated, store_rounded

X, COUNT = "r0", "r12"
VALUES, OTHER = "q0", "q1"


def look_up(size: int) -> Assembly:
    """(x, table, y)"""
    asm, table, y = Assembly(Isa.HELIUM), "r1", "r2"
    with asm.function():
        asm.move(COUNT, size)
        with predicated(asm, COUNT, 8, size):
            asm(f"vldrb.u8 {VALUES}, [{X}], #16", f"vldrb.u8 {OTHER}, [{table}, {VALUES}]")
            asm(f"vstrb.8 {OTHER}, [{y}], #16")
    return asm


def copy_row(width: int) -> Assembly:
    """(x, y)"""
    asm = Assembly(Isa.HELIUM)
    with asm.function():
        asm.move(COUNT, width)
        _copy(asm, "r1", width)
    return asm


def scale_row(width: int, input_zero_point: int, output_zero_point: int) -> Assembly:
    """(x, y, multiplier)"""
    asm, y, multiplier, offset, zero_point = Assembly(Isa.HELIUM), "r1", "r2", "r3", "r4"
    not_zero, general, done = asm.label(), asm.label(), asm.label()
    with asm.function():
        asm.move(COUNT, width)
        asm(f"cmp {multiplier}, #0", f"bne {not_zero}", f"vmov.i8 {VALUES}, #{output_zero_point & 0xFF}")
        with predicated(asm, COUNT, 8, width):
            asm(f"vstrb.8 {VALUES}, [{y}], #16")
        asm(f"b {done}")
        asm.place(not_zero)
        if input_zero_point == output_zero_point:
            asm(f"cmp {multiplier}, #{1 << MULTIPLIER_BITS}", f"bne {general}", f"cmp {X}, {y}", f"beq {done}")
            _copy(asm, y, width)
            asm(f"b {done}")
            asm.place(general)
        asm.move(offset, output_zero_point << MULTIPLIER_BITS)
        asm.move(zero_point, input_zero_point)
        asm(f"mls {offset}, {multiplier}, {zero_point}, {offset}", f"vdup.32 {OTHER}, {multiplier}")
        with predicated(asm, COUNT, 32, width):
            asm(f"vldrb.s32 {VALUES}, [{X}], #4", f"vmlas.s32 {VALUES}, {OTHER}, {offset}")
            store_rounded(asm, VALUES, MULTIPLIER_BITS, y)
        asm.place(done)
    return asm


def _copy(asm: Assembly, y: str, width: int) -> None:
    with predicated(asm, COUNT, 8, width):
        asm(f"vldrb.u8 {VALUES}, [{X}], #16", f"vstrb.8 {VALUES}, [{y}], #16")
