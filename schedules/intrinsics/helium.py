"""The Helium body of the dot-product intrinsic."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly

# VMLADAVA adds to an even register. Each with its place in c, and its rows of a and b.
_SUMS = (
    ("r4", "[r5]", "q0, q2"),
    ("r6", "[r5, #4]", "q0, q3"),
    ("r8", "[r7]", "q1, q2"),
    ("r10", "[r7, #4]", "q1, q3"),
)


def dot_products(depth: int) -> Assembly:
    """Takes (a0, a1, b0, b1, c0, c1). The depth is a multiple of 16."""
    asm = Assembly(Isa.HELIUM)

    def step() -> None:
        asm(*(f"vldrb.8 q{row}, [r{row}], #16" for row in range(4)))
        asm(*(f"vmladava.s8 {total}, {rows}" for total, _, rows in _SUMS))

    with asm.function():
        asm("ldrd r5, r7, [sp, #36] @ c0, c1", *(f"ldr {total}, {place}" for total, place, _ in _SUMS))
        asm.repeat_step("lr", depth // 16, 4, step)
        asm(*(f"str {total}, {place}" for total, place, _ in _SUMS))
    return asm
