"""DSP bodies of TFLite's addition. They take (a, b, y)."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.fixed_factor import rescale
from tvm_tiny.schedules.dsp.streaming import store_saturated, unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly

from .rescaled_sum import HEADROOM_BITS, LinearSum, RescaledSum

A, B, Y, MASK, COUNTER = "r0", "r1", "r2", "r11", "lr"
MULTIPLIERS, OFFSET, OUTPUT_MULTIPLIER = ("r3", "r4"), "r5", "r5"
ODD, EVEN, VALUE = ("r6", "r7"), ("r8", "r9"), "r10"  # each pair is for a and b


def linear_sum(formula: LinearSum, block: int, count: int) -> Assembly:
    """Each byte goes to the top of a halfword, where SMLAW's product with a doubled multiplier drops seven bits."""
    asm = Assembly(Isa.DSP)

    def finish(operands: tuple[str, str], half: str) -> None:
        asm(f"smlaw{half} {VALUE}, {MULTIPLIERS[0]}, {operands[0]}, {OFFSET}")
        asm(f"smlaw{half} {VALUE}, {MULTIPLIERS[1]}, {operands[1]}, {VALUE}")
        store_saturated(asm, VALUE, formula.shift, Y, formula.low, formula.high)

    def emit(elements: int) -> None:
        for _ in range(elements // 4):
            asm(f"ldr {ODD[0]}, [{A}], #4", f"ldr {ODD[1]}, [{B}], #4")
            for even, odd in zip(EVEN, ODD, strict=True):
                asm(f"and {even}, {MASK}, {odd}, lsl #8", f"and {odd}, {MASK}, {odd}")
            for operands, half in ((EVEN, "b"), (ODD, "b"), (EVEN, "t"), (ODD, "t")):
                finish(operands, half)
        for _ in range(elements % 4):
            asm(f"ldrb {ODD[0]}, [{A}], #1", f"ldrb {ODD[1]}, [{B}], #1", *(f"lsl {x}, {x}, #8" for x in ODD))
            finish(ODD, "b")

    with asm.function():
        for register, multiplier in zip(MULTIPLIERS, formula.multipliers, strict=True):
            asm.move(register, 2 * multiplier)
        asm.move(OFFSET, formula.offset)
        asm(f"mov {MASK}, #0xFF00FF00")
        unrolled(asm, COUNTER, count, block, emit)
    return asm


def stepwise_sum(formula: RescaledSum, count: int) -> Assembly:
    asm, factor = Assembly(Isa.DSP), formula.output_factor
    with asm.function():
        for register, each in zip((*MULTIPLIERS, OUTPUT_MULTIPLIER), (*formula.factors, factor), strict=True):
            asm.move(register, each.multiplier)
        with asm.loop(COUNTER, count):
            asm(f"ldrsb {ODD[0]}, [{A}], #1", f"ldrsb {ODD[1]}, [{B}], #1")
            for x, multiplier, zero, each in zip(ODD, MULTIPLIERS, formula.zero_points, formula.factors, strict=True):
                asm.add(x, x, -zero)
                rescale(asm, x, multiplier, HEADROOM_BITS, each.right)
            asm(f"{'sub' if formula.subtracts else 'add'} {VALUE}, {ODD[0]}, {ODD[1]}")
            rescale(asm, VALUE, OUTPUT_MULTIPLIER, factor.left, factor.right)
            asm.add(VALUE, VALUE, formula.output_zero_point)
            store_saturated(asm, VALUE, 0, Y, formula.low, formula.high)
    return asm
