"""Helium bodies of TFLite's addition. They take (a, b, y)."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.fixed_factor import fill, rescale
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly

from .rescaled_sum import HEADROOM_BITS, LinearSum, RescaledSum

A, B, Y, SPARE = "r0", "r1", "r2", "r3"


def linear_sum(formula: LinearSum, count: int) -> Assembly:
    """Sixteen elements a turn. Each byte goes to the top of a word, where a doubling high product drops seven bits."""
    asm = Assembly(Isa.HELIUM)
    second_multiplier, offset, low, high = "r4", "r5", "r6", "r7"
    a_bytes, b_bytes, total, term, halves, result, first_multiplier, top_byte = (f"q{n}" for n in range(8))

    def isolate(target: str, source: str, byte: int) -> None:
        if byte < 3:
            asm(f"vshl.i32 {target}, {source}, #{24 - 8 * byte}")
        if byte > 0:
            asm(f"vand {target}, {target if byte < 3 else source}, {top_byte}")

    def add_vectors() -> None:
        for byte, half in ((0, "b"), (2, "t"), (1, "b"), (3, "t")):
            isolate(total, a_bytes, byte)
            asm(f"vqdmlash.s32 {total}, {first_multiplier}, {offset}")
            isolate(term, b_bytes, byte)
            asm(f"vqdmlah.s32 {total}, {term}, {second_multiplier}", f"vqrshrn{half}.s32 {halves}, {total}, #16")
            if half == "t":
                asm(f"vqrshrn{'bt'[byte % 2]}.s16 {result}, {halves}, #{formula.shift - 16}")
        for mnemonic, limit, is_needed in (("vmax", low, formula.low > -128), ("vmin", high, formula.high < 127)):
            if is_needed:
                asm(f"vdup.8 {term}, {limit}", f"{mnemonic}.s8 {result}, {result}, {term}")

    with asm.function(vectors=True):
        fill(asm, first_multiplier, formula.multipliers[0], SPARE)
        asm(f"vmov.i32 {top_byte}, #0xFF000000")
        asm.move(second_multiplier, formula.multipliers[1])
        asm.move(offset, formula.offset - 2**15 - 2 ** (formula.shift - 1))  # less what the narrowing shifts add
        asm.move(low, formula.low)
        asm.move(high, formula.high)
        if count >= 16:
            with asm.loop("lr", count // 16):
                asm(f"vldrb.8 {a_bytes}, [{A}], #16", f"vldrb.8 {b_bytes}, [{B}], #16")
                add_vectors()
                asm(f"vstrb.8 {result}, [{Y}], #16")
        if count % 16:  # a tail-predicated loop would cut through the words
            asm(f"mov {SPARE}, #{count % 16}", f"vctp.8 {SPARE}")
            asm("vpstt", f"vldrbt.8 {a_bytes}, [{A}]", f"vldrbt.8 {b_bytes}, [{B}]")
            add_vectors()
            asm("vpst", f"vstrbt.8 {result}, [{Y}]")
    return asm


def stepwise_sum(formula: RescaledSum, count: int) -> Assembly:
    asm, factor = Assembly(Isa.HELIUM), formula.output_factor
    multipliers, offsets = ("r4", "r5", "r6"), ("r7", "r8", "r9")  # for a, b and y
    total, term, spare, low, high = (f"q{n}" for n in range(5))
    values = [each.multiplier for each in (*formula.factors, factor)]
    values += [-formula.zero_points[0], -formula.zero_points[1], formula.output_zero_point]
    with asm.function(vectors=True):
        for register, value in zip(multipliers + offsets, values, strict=True):
            asm.move(register, value)
        fill(asm, low, formula.low, SPARE)
        fill(asm, high, formula.high, SPARE)
        asm.move(SPARE, count)
        with predicated(asm, SPARE, 32, count):
            for index, (vector, pointer) in enumerate(((total, A), (term, B))):
                asm(f"vldrb.s32 {vector}, [{pointer}], #4", f"vadd.i32 {vector}, {vector}, {offsets[index]}")
                rescale(asm, vector, multipliers[index], HEADROOM_BITS, formula.factors[index].right, spare)
            asm(f"{'vsub' if formula.subtracts else 'vadd'}.i32 {total}, {total}, {term}")
            rescale(asm, total, multipliers[2], factor.left, factor.right, spare)
            asm(f"vadd.i32 {total}, {total}, {offsets[2]}", f"vmax.s32 {total}, {total}, {low}")
            asm(f"vmin.s32 {total}, {total}, {high}", f"vstrb.32 {total}, [{Y}], #4")
    return asm
