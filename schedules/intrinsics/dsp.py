"""The DSP body of the dot-product intrinsic."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly


def dot_products(depth: int) -> Assembly:
    """Takes (a0, a1, b0, b1, c0, c1). The depth is a multiple of 16."""
    asm = Assembly(Isa.DSP)
    with asm.function(stack_bytes=4):
        asm("ldrd r8, r9, [sp, #40] @ c0, c1", "ldrd r4, r5, [r8]", "ldrd r6, r7, [r9]")
        asm.add("lr", "r0", depth)
        asm("str lr, [sp] @ the end of a0, since the tile leaves no register for a counter")
        top = asm.place(asm.label())
        for _ in range(4):
            for pointer, even, odd in (("r0", "r8", "r9"), ("r1", "r10", "r11")):
                _widen(asm, pointer, even, odd)
            for pointer, upper, lower in (("r2", "r4", "r6"), ("r3", "r5", "r7")):
                _widen(asm, pointer, "r12", "lr")
                for total, a, b in (
                    (upper, "r8", "r12"),
                    (lower, "r10", "r12"),
                    (upper, "r9", "lr"),
                    (lower, "r11", "lr"),
                ):
                    asm(f"smlad {total}, {a}, {b}, {total}")
        asm("ldr lr, [sp]", "cmp r0, lr", f"bne {top}")
        asm("ldrd r8, r9, [sp, #40]", "strd r4, r5, [r8]", "strd r6, r7, [r9]")
    return asm


def _widen(asm: Assembly, pointer: str, even: str, odd: str) -> None:
    asm(f"ldr {odd}, [{pointer}], #4", f"sxtb16 {even}, {odd}", f"sxtb16 {odd}, {odd}, ror #8")
