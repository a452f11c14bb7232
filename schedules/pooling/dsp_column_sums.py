"""The DSP body that sums columns of int8 in 16-bit lanes. It takes (x, sums, rows)."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div

MIN_WIDTH = 8  # the columns of one pass over the rows
X, SUMS, ROWS, CURSOR, PASSES, COUNTER = "r0", "r1", "r2", "r3", "r12", "lr"
WORDS, EVEN, ODD = ("r4", "r5"), ("r6", "r7"), ("r8", "r9")


def sum_columns(width: int) -> Assembly:
    asm = Assembly(Isa.DSP)
    with asm.function():
        with asm.loop(PASSES, width // MIN_WIDTH):
            _pass(asm, width)
        if overlap := -width % MIN_WIDTH:  # the last pass repeats some columns
            asm(f"sub {X}, {X}, #{overlap}", f"sub {SUMS}, {SUMS}, #{2 * overlap}")
            _pass(asm, width)
    return asm


def cost(rows: int, width: int) -> float:
    return ceil_div(width, MIN_WIDTH) * (9 * rows + 17)


def _pass(asm: Assembly, width: int) -> None:
    asm(*(f"mov {total}, #0" for total in EVEN + ODD), f"mov {CURSOR}, {X}", f"mov {COUNTER}, {ROWS}")
    with asm.countdown(COUNTER):
        asm(f"ldr {WORDS[0]}, [{CURSOR}]", f"ldr {WORDS[1]}, [{CURSOR}, #4]")
        asm.add(CURSOR, CURSOR, width)
        for word, even, odd in zip(WORDS, EVEN, ODD, strict=True):
            asm(f"sxtab16 {even}, {even}, {word}", f"sxtab16 {odd}, {odd}, {word}, ror #8")
    for word, even, odd in zip(WORDS, EVEN, ODD, strict=True):
        asm(f"pkhbt {word}, {even}, {odd}, lsl #16", f"str {word}, [{SUMS}], #4")
        asm(f"pkhtb {word}, {odd}, {even}, asr #16", f"str {word}, [{SUMS}], #4")
    asm(f"add {X}, {X}, #{MIN_WIDTH}")
