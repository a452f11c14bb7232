"""The bodies of `subset_sums`."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list, split_steps

_TABLE_BYTES = 512


def tabulate() -> Assembly:
    """(x, tables, count). Its count of instructions is for one table."""
    asm, x, table = Assembly(Isa.DSP), "r0", "r1"
    entries = [f"r{number}" for number in range(3, 11)]  # sixteen, which are never negative and so never borrow
    values = ["r2", "r11", "r12", "lr"]

    def load_values() -> None:
        asm(*(f"ldrb {value}, [{x}], #1" for value in values))
        for value in values:
            asm(f"eor {value}, {value}, #0x80", f"orr {value}, {value}, {value}, lsl #16")

    with asm.function(stack_bytes=4):
        next_table = asm.place(asm.label())
        asm("str r2, [sp]")
        load_values()
        asm(f"lsl {entries[0]}, {values[0]}, #16")
        for bit, value in enumerate(values[1:]):
            asm(*(f"add {entries[(1 << bit) + low]}, {entries[low]}, {value}" for low in range(1 << bit)))
        load_values()
        # Counting up sets one bit and clears those below it, so each value less those below is a step.
        for bit in (3, 2, 1):
            asm(*(f"sub {values[bit]}, {values[bit]}, {lower}" for lower in values[:bit]))
        for high in range(16):
            if high:
                asm(*(f"add {entry}, {values[(high & -high).bit_length() - 1]}" for entry in entries))
            asm(f"stm {table}!, {register_list(entries)}")
        asm("ldr r2, [sp]", "subs r2, r2, #1", f"bne {next_table}")
    return asm


def accumulate(outputs: int, tables: int, shares_centroids: bool, copies: int) -> Assembly:
    """(planes, centroids, scratch)"""
    asm, planes, centroids, sums = Assembly(Isa.DSP), "r0", "r1", "r2"
    bases, everything = ["r3", "r4", "r5", "r6"][:tables], "r7"
    subsets = low, high, both = "r8", "r9", "r10"
    spares = odd, total, even = "r11", "r12", "lr"

    def output() -> None:
        for base in bases:
            found = subsets if base == bases[0] else spares
            asm(f"ldrb {found[0]}, [{planes}], #1", f"ldrb {found[1]}, [{planes}], #1")
            asm(f"and {found[2]}, {found[0]}, {found[1]}", *(f"ldrh {r}, [{base}, {r}, lsl #1]" for r in found))
            if found is spares:
                asm(*(f"add {subset}, {spare}" for subset, spare in zip(subsets, spares, strict=True)))
        asm(f"ldr {odd}, [{centroids}]" + ("" if shares_centroids else ", #4"), f"ldr {total}, [{sums}]")
        asm(f"sxtb16 {even}, {odd}", f"sxtb16 {odd}, {odd}, ror #8")
        asm(f"smlabt {total}, {both}, {odd}, {total} @ index 3")
        asm(f"sub {high}, {high}, {both}", f"smlabt {total}, {high}, {even}, {total} @ index 2")
        asm(f"add {high}, {low}", f"sub {high}, {everything}, {high}", f"smlabb {total}, {high}, {even}, {total}")
        asm(f"sub {low}, {low}, {both}", f"smlabb {total}, {low}, {odd}, {total} @ index 1")
        asm(f"str {total}, [{sums}], #4")

    with asm.function():
        asm.move(everything, 0)
        for index, base in enumerate(bases):
            asm.add(base, sums, 4 * outputs + index * _TABLE_BYTES)
            asm(f"ldrh {total}, [{base}, #{_TABLE_BYTES - 2}]", f"add {everything}, {total}")
        ahead, unrolling, trips = split_steps(outputs, copies)
        for _ in range(ahead):
            output()
        if trips:
            next_outputs = asm.place(asm.label())
            with asm.repeated(trips):
                for _ in range(unrolling):
                    output()
                asm(f"cmp {sums}, {bases[0]} @ the sums end where the tables begin", f"bne {next_outputs}")
    return asm


def finish(outputs: int, requantiser: Requantiser) -> Assembly:
    """(sums, words, y)"""
    asm, sums, words, y = Assembly(Isa.DSP), "r0", "r1", "r2"
    total, first, second, zero_point, counter = "r3", "r4", "r5", "r6", "r7"

    def output() -> None:
        asm.load_next(sums, [total])
        if not requantiser.is_shared:
            asm.load_next(words, [first, second])
        requantise(asm, requantiser, total, first, second, zero_point)
        asm(f"strb {total}, [{y}], #1")

    with asm.function():
        asm.move(zero_point, requantiser.zero_point)
        if requantiser.is_shared:
            asm.load_next(words, [first, second])
        asm.repeat_step(counter, outputs, 2, output)
    return asm
