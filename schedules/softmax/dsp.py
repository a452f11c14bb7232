"""The DSP body of softmax. It takes (x, table, y), and passes over each row for its maximum, its sum and its result."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.streaming import store_saturated, unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly

from . import reciprocal as softmax_reciprocal

X, TABLE, Y, CURSOR, ROWS, COUNTER = "r0", "r1", "r2", "r3", "r11", "lr"
VALUES = ("r4", "r5", "r6", "r7")
BASE = "r8"  # the maximum, and then the table's entry for x = 0
LOW, HIGH = "r9", "r10"  # the sum; then the reciprocal and the zero point
ONE = "r12"


def softmax(block: int, reciprocal: softmax_reciprocal.Reciprocal, zero_point: int, width: int, rows: int) -> Assembly:
    asm = Assembly(Isa.DSP)

    def exponentials(pointer: str, count: int) -> tuple[str, ...]:
        values = VALUES[:count]
        asm(*(f"ldrsb {value}, [{pointer}], #1" for value in values))
        asm(*(f"ldr {value}, [{BASE}, {value}, lsl #2]" for value in values))
        return values

    def accumulate(count: int) -> None:
        for left in range(count, 0, -len(VALUES)):
            asm(*(f"umlal {LOW}, {HIGH}, {value}, {ONE}" for value in exponentials(CURSOR, left)))

    def normalise(count: int) -> None:
        for left in range(count, 0, -len(VALUES)):
            for value in exponentials(X, left):
                asm(f"smmlar {value}, {value}, {LOW}, {HIGH}")
                store_saturated(asm, value, 0, Y)

    with asm.function():
        asm.move(ONE, 1)
        asm.add(TABLE, TABLE, 4 * 255)
        with asm.loop(ROWS, rows):
            _maximum(asm, width)
            asm(f"sub {BASE}, {TABLE}, {BASE}, lsl #2", f"mov {CURSOR}, {X}", f"mov {LOW}, #0", f"mov {HIGH}, #0")
            unrolled(asm, COUNTER, width, block, accumulate)
            reciprocal.emit(asm, LOW, HIGH, VALUES[0])
            asm(f"lsl {LOW}, {LOW}, #1 @ doubled for SMMLAR")
            asm.move(HIGH, zero_point)
            unrolled(asm, COUNTER, width, block, normalise)
    return asm


def _maximum(asm: Assembly, width: int) -> None:
    """In four byte lanes, or in the lowest alone if the row is shorter than a word."""

    def keep_greater(value: str) -> None:
        asm(f"ssub8 {LOW}, {value}, {BASE}", f"sel {BASE}, {value}, {BASE}")

    def emit(count: int) -> None:
        for value in VALUES[:count]:
            asm(f"{load} {value}, [{CURSOR}], #{size}")
        for value in VALUES[:count]:
            keep_greater(value)

    load, size = ("ldr", 4) if width >= 4 else ("ldrb", 1)
    asm.add(CURSOR, X, width - size)
    asm(f"{load} {BASE}, [{CURSOR}] @ the row's end, which may overlap the rest", f"mov {CURSOR}, {X}")
    unrolled(asm, COUNTER, (width - 1) // size, len(VALUES), emit)
    for rotation in (16, 8) if size == 4 else ():
        asm(f"ror {VALUES[0]}, {BASE}, #{rotation}")
        keep_greater(VALUES[0])
    asm(f"sxtb {BASE}, {BASE}")
