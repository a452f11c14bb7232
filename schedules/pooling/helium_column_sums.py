"""The Helium body that sums columns of int8 in 16-bit lanes. It takes (x, sums, rows)."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div

MIN_WIDTH = 8  # the columns of one vector
X, SUMS, ROWS, CURSOR, PASSES = "r0", "r1", "r2", "r3", "r12"
TOTALS, VALUES = ("q0", "q1", "q2"), "q3"


def sum_columns(width: int) -> Assembly:
    asm = Assembly(Isa.HELIUM)
    vectors, columns = _pass_size(width)
    with asm.function():
        with asm.loop(PASSES, width // columns):
            _pass(asm, width, vectors)
        if rest := width % columns:
            overlap = -rest % MIN_WIDTH  # the last pass repeats some columns
            asm.add(X, X, -overlap)
            asm.add(SUMS, SUMS, -2 * overlap)
            _pass(asm, width, (rest + overlap) // MIN_WIDTH)
    return asm


def cost(rows: int, width: int) -> float:
    return 2 * (rows + 2) * (ceil_div(width, MIN_WIDTH) + ceil_div(width, _pass_size(width)[1]))


def _pass_size(width: int) -> tuple[int, int]:
    """In vectors and in columns."""
    vectors = min(len(TOTALS), width // MIN_WIDTH)
    return vectors, vectors * MIN_WIDTH


def _pass(asm: Assembly, width: int, vectors: int) -> None:
    totals = TOTALS[:vectors]
    asm(*(f"vmov.i16 {total}, #0" for total in totals), f"mov {CURSOR}, {X}", f"dls lr, {ROWS}")
    with asm.countdown("lr"):
        for index, total in enumerate(totals):
            asm(f"vldrb.s16 {VALUES}, [{CURSOR}, #{index * MIN_WIDTH}]", f"vadd.i16 {total}, {total}, {VALUES}")
        asm.add(CURSOR, CURSOR, width)
    asm(*(f"vstrh.16 {total}, [{SUMS}], #16" for total in totals), f"add {X}, {X}, #{vectors * MIN_WIDTH}")
