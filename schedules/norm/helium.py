"""The Helium body of LayerNorm and RMSNorm. It takes (x, packed, y), and passes twice over each row."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.streaming import predicated, store_rounded
from tvm_tiny.schedules.kernel.assembly import Assembly

from . import statistics as norm_statistics

X, PACKED, Y, CURSOR, ROWS, WIDTH = "r0", "r1", "r2", "r3", "r11", "r12"
TOTAL = INTERCEPT = "r4"  # reductions need even registers
SQUARES = SLOPE = "r6"
SPARES = ("r5", "r7", "r8", "r9")
VALUES, SLOPES, GAINS, BIASES = "q0", "q1", "q2", "q3"


def norm(statistics: norm_statistics.Statistics, shift: int, rows: int) -> Assembly:
    asm = Assembly(Isa.HELIUM)
    with asm.function():
        asm.move(WIDTH, statistics.width)
        with asm.loop(ROWS, rows):
            asm(f"mov {CURSOR}, {X}", f"mov {TOTAL}, #0", f"mov {SQUARES}, #0")
            with predicated(asm, WIDTH, 8, statistics.width):
                asm(f"vldrb.u8 {VALUES}, [{CURSOR}], #16", f"vaddva.s8 {TOTAL}, {VALUES}")
                asm(f"vmlava.s8 {SQUARES}, {VALUES}, {VALUES}")
            statistics.emit(asm, TOTAL, SQUARES, PACKED, SPARES)
            asm(f"vdup.32 {SLOPES}, {SLOPE}", f"add {CURSOR}, {PACKED}, #8")
            with predicated(asm, WIDTH, 32, statistics.width):
                # Loads alternate with arithmetic, so that the core overlaps them.
                asm(f"vldrb.s32 {VALUES}, [{X}], #4", f"vmlas.s32 {VALUES}, {SLOPES}, {INTERCEPT}")
                asm(f"vldrw.u32 {GAINS}, [{CURSOR}], #16", f"vmulh.s32 {VALUES}, {VALUES}, {GAINS}")
                asm(f"vldrw.u32 {BIASES}, [{CURSOR}], #16", f"vadd.i32 {VALUES}, {VALUES}, {BIASES}")
                store_rounded(asm, VALUES, shift, Y)
            for pointer in (X, Y):
                asm.add(pointer, pointer, -(-statistics.width % 4))
    return asm
