"""The Helium bodies of `subset_sums`. A gather looks up a subset for each of eight outputs."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.helium.requantisation import clamp, rescale
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.kernel.sizes import round_up

TILE = 8
_TABLE_BYTES = 512


def tabulate(expected: float = 1) -> Assembly:
    """(x, tables, count)"""
    asm, x, table, entries, bits = Assembly(Isa.HELIUM), "r0", "r1", "q0", ("q1", "q2", "q3")
    values = [f"r{number}" for number in range(3, 11)]
    steps = values[len(bits) :]
    with asm.function():
        asm("movs r4, #0", f"vidup.u16 {entries}, r4, #1")
        for bit, vector in enumerate(bits):
            asm(f"vshl.i16 {vector}, {entries}, #{15 - bit}", f"vshr.u16 {vector}, {vector}, #15")
        asm("mov lr, r2")
        with asm.countdown("lr", expected):
            asm(*(f"ldrb {value}, [{x}], #1" for value in values))
            asm(*(f"eor {value}, {value}, #0x80" for value in values), f"vmul.i16 {entries}, {bits[0]}, {values[0]}")
            asm(*(f"vmla.s16 {entries}, {bits[bit]}, {values[bit]}" for bit in (1, 2)))
            # Counting up sets one bit and clears those below it, so each value less those below is a step.
            for bit in reversed(range(len(steps))):
                asm(*(f"sub {steps[bit]}, {steps[bit]}, {lower}" for lower in steps[:bit]))
            for high in range(1 << len(steps)):
                if high:
                    asm(f"vadd.i16 {entries}, {entries}, {steps[(high & -high).bit_length() - 1]}")
                asm(f"vstrh.16 {entries}, [{table}], #16")
    return asm


def accumulate(outputs: int, tables: int, shares_centroids: bool) -> Assembly:
    """(planes, centroids, scratch)"""
    asm, planes, centroids, sums, one, everything = Assembly(Isa.HELIUM), "r0", "r1", "r2", "r11", "r12"
    bases = [f"r{3 + table}" for table in range(tables)]
    subsets = low, high, both = "q0", "q1", "q5"

    def look_up(width: int) -> None:
        offsets = lows, highs, boths = "q2", "q3", "q4"
        for base in bases:
            asm(f"vldrb.8 {highs}, [{planes}], #{2 * width}")
            asm(f"vmovlb.u8 {lows}, {highs}", f"vmovlt.u8 {highs}, {highs}", f"vand {boths}, {lows}, {highs}")
            for subset, offset, found in zip(subsets, offsets, ("q6", "q7", lows), strict=True):
                asm(f"vldrh.u16 {subset if base == bases[0] else found}, [{base}, {offset}, uxtw #1]")
                asm(*[f"vmla.s16 {subset}, {found}, {one} @ an addition in the idle pipe"] * (base != bases[0]))

    def weigh() -> None:
        """Each centroid, from the last, times the sum of the activations that have its index."""
        spare, (first, last), totals = "q2", ("q3", "q4"), ("q6", "q7")  # of the even outputs, and of the odd

        def add_products(centroid: str, subset: str, sign: str = "add") -> None:
            asm(f"vmullb.s16 {spare}, {centroid}, {subset}", f"vmullt.s16 {subset}, {centroid}, {subset}")
            asm(f"v{sign}.i32 {totals[0]}, {totals[0]}, {spare}", f"v{sign}.i32 {totals[1]}, {totals[1]}, {subset}")

        if shares_centroids:
            for pair in (first, last):
                asm(f"vdup.16 {pair}, {centroids}", f"ror {centroids}, {centroids}, #16")
        else:
            asm(f"vld20.16 {{{first}, {last}}}, [{centroids}]", f"vld21.16 {{{first}, {last}}}, [{centroids}]!")
        asm(f"vsub.i16 {low}, {low}, {both}", f"vmovlt.s8 {spare}, {last}")
        asm(*(f"vmull{half}.s16 {total}, {spare}, {both}" for half, total in zip("bt", totals, strict=True)))
        asm(f"vsub.i16 {both}, {high}, {both}", f"vmovlb.s8 {last}, {last}")
        add_products(last, both)
        earlier = register_list([last, both])
        asm(f"vld20.32 {earlier}, [{sums}]", f"vld21.32 {earlier}, [{sums}]")
        asm(f"vadd.i16 {high}, {high}, {low}", f"vsub.i16 {high}, {high}, {everything}")
        asm(f"vmla.s32 {totals[0]}, {last}, {one}", f"vadd.i32 {totals[1]}, {totals[1]}, {both}")
        asm(f"vmovlt.s8 {last}, {first}", f"vmovlb.s8 {first}, {first}")
        add_products(last, low)
        add_products(first, high, "sub")
        asm(f"vst20.32 {register_list(totals)}, [{sums}]", f"vst21.32 {register_list(totals)}, [{sums}]!")

    whole, rest = divmod(outputs, TILE)
    with asm.function(vectors=True):
        asm(f"mov {one}, #1", f"mov {everything}, #0", *[f"ldr {centroids}, [{centroids}]"] * shares_centroids)
        for index, base in enumerate(bases):
            asm.add(base, sums, 4 * round_up(outputs, TILE) + index * _TABLE_BYTES)
            asm(f"ldrh lr, [{base}, #{_TABLE_BYTES - 2}]", f"add {everything}, lr")
        for count, width in ((whole, TILE), (1, rest)):
            if count and width:
                with asm.loop("lr", count):
                    look_up(width)
                    weigh()
    return asm


def finish(outputs: int, requantiser: Requantiser) -> Assembly:
    """(sums, words, y)"""
    asm, sums, words, y, zero_point = Assembly(Isa.HELIUM), "r0", "r1", "r2", "r3"
    total, spare, vectors = "q0", "q1", ("q2", "q3")
    with asm.function():
        asm.move(zero_point, requantiser.zero_point)
        if requantiser.is_shared:
            asm(f"ldm {words}, {{r4, r5}}", f"vdup.32 {vectors[0]}, r4", f"vdup.32 {vectors[1]}, r5")
        asm.move("r4", outputs)
        with predicated(asm, "r4", 32, outputs):
            asm(f"vldrw.u32 {total}, [{sums}], #16")
            if not requantiser.is_shared:
                asm(f"vld20.32 {register_list(vectors)}, [{words}]", f"vld21.32 {register_list(vectors)}, [{words}]!")
            rescale(asm, requantiser, [total], vectors, spare, zero_point)
            clamp(asm, requantiser, [total], spare)
            asm(f"vstrb.32 {total}, [{y}], #4")
    return asm
