"""The Helium body of softmax. It takes (x, table, y), and gathers four exponentials at a time."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly

from . import reciprocal as softmax_reciprocal

X, TABLE, Y, CURSOR, ZERO_POINT, SPARE, ROWS, WIDTH = "r0", "r1", "r2", "r3", "r7", "r8", "r11", "r12"
LOW, HIGH = "r4", "r5"  # the sum, in an even and an odd register
BASE = "r6"  # the maximum, and then the table's entry for x = 0
VALUES, EXPONENTIALS, RECIPROCAL, CEILING = "q0", "q1", "q2", "q3"


def softmax(reciprocal: softmax_reciprocal.Reciprocal, zero_point: int, width: int, rows: int) -> Assembly:
    asm = Assembly(Isa.HELIUM)

    def gather(pointer: str) -> None:
        asm(f"vldrb.s32 {VALUES}, [{pointer}], #4")
        asm(f"vldrw.u32 {EXPONENTIALS}, [{BASE}, {VALUES}, uxtw #2] @ negative offsets wrap round")

    with asm.function():
        asm.move(WIDTH, width)
        asm.move(ZERO_POINT, zero_point)
        asm.add(TABLE, TABLE, 4 * 255)
        asm(f"vmov.i32 {CEILING}, #127")
        with asm.loop(ROWS, rows):
            asm(f"mov {CURSOR}, {X}", f"mvn {BASE}, #127")
            with predicated(asm, WIDTH, 8, width):
                asm(f"vldrb.u8 {VALUES}, [{CURSOR}], #16", f"vmaxv.s8 {BASE}, {VALUES}")
            asm(f"sub {BASE}, {TABLE}, {BASE}, lsl #2", f"mov {CURSOR}, {X}", f"mov {LOW}, #0", f"mov {HIGH}, #0")
            with predicated(asm, WIDTH, 32, width):
                gather(CURSOR)
                asm(f"vaddlva.u32 {LOW}, {HIGH}, {EXPONENTIALS}")
            reciprocal.emit(asm, LOW, HIGH, SPARE)
            asm(f"vdup.32 {RECIPROCAL}, {LOW}")
            with predicated(asm, WIDTH, 32, width):
                gather(X)
                asm(f"vqrdmlash.s32 {EXPONENTIALS}, {RECIPROCAL}, {ZERO_POINT}")
                asm(f"vmin.s32 {EXPONENTIALS}, {EXPONENTIALS}, {CEILING}", f"vstrb.32 {EXPONENTIALS}, [{Y}], #4")
            for pointer in (X, Y):
                asm.add(pointer, pointer, -(-width % 4))
    return asm
