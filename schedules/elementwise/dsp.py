"""DSP bodies of add and multiply. They take (a, b, y), and read a word of each operand at a time."""

from collections.abc import Callable

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.streaming import store_saturated, unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly

from .pairwise import Pairing, Product, WeightedSum

A, B, Y, ROWS, COUNTER = "r0", "r1", "r2", "r3", "lr"
FIRST, SECOND, MULTIPLIER, OFFSET = "r4", "r5", "r6", "r7"  # constants; FIRST goes with a and SECOND with b
A_VALUE, B_VALUE, A_EVEN, B_EVEN, VALUE = "r8", "r9", "r10", "r11", "r12"


def add(arithmetic: WeightedSum, block: int, width: int, rows: int) -> Assembly:
    asm = Assembly(Isa.DSP)
    first, second = arithmetic.multipliers

    def store() -> None:
        store_saturated(asm, VALUE, arithmetic.shift, Y, arithmetic.low, arithmetic.high)

    def one() -> None:
        asm(f"ldrsb {A_VALUE}, [{A}], #1", f"ldrsb {B_VALUE}, [{B}], #1")
        asm(f"mla {VALUE}, {A_VALUE}, {FIRST}, {OFFSET}", f"mla {VALUE}, {B_VALUE}, {SECOND}, {VALUE}")
        store()

    def four() -> None:
        asm(f"ldr {A_VALUE}, [{A}], #4", f"ldr {B_VALUE}, [{B}], #4")
        asm(f"pkhbt {A_EVEN}, {A_VALUE}, {B_VALUE}, lsl #16 @ a0 a1 b0 b1")
        asm(f"pkhtb {B_EVEN}, {B_VALUE}, {A_VALUE}, asr #16 @ a2 a3 b2 b3")
        for pair in (A_EVEN, f"{A_EVEN}, ror #8", B_EVEN, f"{B_EVEN}, ror #8"):
            asm(f"sxtb16 {VALUE}, {pair}", f"smlad {VALUE}, {VALUE}, {MULTIPLIER}, {OFFSET}")
            store()

    with asm.function():
        asm.move(FIRST, first)
        asm.move(SECOND, second)
        asm.move(OFFSET, arithmetic.offset)
        if arithmetic.fits_halfwords:
            asm(f"pkhbt {MULTIPLIER}, {FIRST}, {SECOND}, lsl #16")
        _each_element(asm, Pairing(rows, width), block, one, four if arithmetic.fits_halfwords else None)
    return asm


def multiply(arithmetic: Product, block: int, width: int, rows: int) -> Assembly:
    asm = Assembly(Isa.DSP)

    def store(product: str) -> None:
        asm(f"lsl {VALUE}, {product}, #{arithmetic.left_shift + 1} @ doubled for SMMLAR")
        asm(f"smmlar {VALUE}, {VALUE}, {MULTIPLIER}, {OFFSET}")
        if arithmetic.right_shift:
            asm(f"add {VALUE}, {VALUE}, {product}, asr #31 @ ties away from zero")
        store_saturated(asm, VALUE, arithmetic.right_shift, Y)

    def one() -> None:
        asm(f"ldrb {A_VALUE}, [{A}], #1", f"ldrb {B_VALUE}, [{B}], #1")
        asm(f"sxtab16 {A_VALUE}, {FIRST}, {A_VALUE}", f"sxtab16 {B_VALUE}, {SECOND}, {B_VALUE}")
        asm(f"smulbb {A_VALUE}, {A_VALUE}, {B_VALUE}")
        store(A_VALUE)

    def four() -> None:
        asm(f"ldr {A_VALUE}, [{A}], #4", f"ldr {B_VALUE}, [{B}], #4")
        for even, odd, zero in ((A_EVEN, A_VALUE, FIRST), (B_EVEN, B_VALUE, SECOND)):
            asm(f"sxtab16 {even}, {zero}, {odd}", f"sxtab16 {odd}, {zero}, {odd}, ror #8")
        # The four products replace their operands, in the order of the elements.
        asm(f"smultt {VALUE}, {A_EVEN}, {B_EVEN}", f"smulbb {A_EVEN}, {A_EVEN}, {B_EVEN}")
        asm(f"smulbb {B_EVEN}, {A_VALUE}, {B_VALUE}", f"smultt {B_VALUE}, {A_VALUE}, {B_VALUE}")
        asm(f"mov {A_VALUE}, {VALUE}")
        for product in (A_EVEN, B_EVEN, A_VALUE, B_VALUE):
            store(product)

    with asm.function():
        for register, zero_point in zip((FIRST, SECOND), arithmetic.zero_points, strict=True):
            asm.move(register, (-zero_point & 0xFFFF) * 0x10001)
        asm.move(MULTIPLIER, arithmetic.multiplier)
        asm.move(OFFSET, arithmetic.offset)
        _each_element(asm, Pairing(rows, width), block, one, four)
    return asm


def _each_element(
    asm: Assembly, pairing: Pairing, block: int, one: Callable[[], None], four: Callable[[], None] | None
) -> None:
    def emit(count: int) -> None:
        for step in [four] * (count // 4) + [one] * (count % 4) if four else [one] * count:
            step()

    with asm.loop(ROWS, pairing.rows):
        unrolled(asm, COUNTER, pairing.width, block, emit)
        asm.add(B, B, -pairing.width)
