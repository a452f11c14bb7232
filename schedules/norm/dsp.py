"""The DSP body of LayerNorm and RMSNorm. It takes (x, packed, y), and passes twice over each row."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.streaming import store_saturated, unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list

from . import statistics as norm_statistics

X, PACKED, Y, CURSOR, ROWS, COUNTER = "r0", "r1", "r2", "r3", "r11", "lr"
TOTAL = INTERCEPT = "r4"
SQUARES = SLOPE = "r5"
SPARES = ("r6", "r7", "r8", "r9")  # words of x in the first pass; two gains and biases in the second
VALUES = ("r10", "r12")


def norm(statistics: norm_statistics.Statistics, shift: int, block: int, rows: int) -> Assembly:
    asm = Assembly(Isa.DSP)
    half, ones = VALUES

    def accumulate(count: int) -> None:
        words = SPARES[: count // 4]
        asm(*(f"ldr {word}, [{CURSOR}], #4" for word in words))
        for source in (f"{word}{rotation}" for word in words for rotation in ("", ", ror #8")):
            asm(f"sxtb16 {half}, {source}", f"smlad {TOTAL}, {half}, {ones}, {TOTAL}")
            asm(f"smlad {SQUARES}, {half}, {half}, {SQUARES}")
        for _ in range(count % 4):
            asm(f"ldrsb {half}, [{CURSOR}], #1", f"add {TOTAL}, {TOTAL}, {half}")
            asm(f"mla {SQUARES}, {half}, {half}, {SQUARES}")

    def normalise(count: int) -> None:
        for left in range(count, 0, -len(VALUES)):
            values = VALUES[:left]
            asm(f"ldm {CURSOR}!, {register_list(SPARES[: 2 * len(values)])}")
            asm(*(f"ldrsb {value}, [{X}], #1" for value in values))
            for value, gain, bias in zip(values, SPARES[::2], SPARES[1::2], strict=False):
                asm(f"mla {value}, {value}, {SLOPE}, {INTERCEPT}", f"smmla {value}, {value}, {gain}, {bias}")
                store_saturated(asm, value, shift, Y)

    with asm.function(), asm.loop(ROWS, rows):
        asm(f"mov {CURSOR}, {X}", f"mov {TOTAL}, #0", f"mov {SQUARES}, #0", f"mov {ones}, #0x00010001")
        unrolled(asm, COUNTER, statistics.width, block, accumulate)
        statistics.emit(asm, TOTAL, SQUARES, PACKED, SPARES)
        asm(f"add {CURSOR}, {PACKED}, #8")
        unrolled(asm, COUNTER, statistics.width, block, normalise)
    return asm
