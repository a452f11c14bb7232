"""The DSP bodies of `subset_sums`."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list

TILE = 2  # outputs, whose six sums share three registers
_TABLE_BYTES = 512


def tabulate(expected: float = 1) -> Assembly:
    """(x, tables, count)"""
    asm, x, table = Assembly(Isa.DSP), "r0", "r1"
    entries = [f"r{number}" for number in range(3, 11)]  # sixteen, which are never negative and so never borrow
    values = ["r2", "r11", "r12", "lr"]

    def load_values() -> None:
        asm(*(f"ldrb {value}, [{x}], #1" for value in values))
        for value in values:
            asm(f"eor {value}, {value}, #0x80", f"orr {value}, {value}, {value}, lsl #16")

    with asm.function(stack_bytes=4), asm.countdown("r2", expected):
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
        asm("ldr r2, [sp]")
    return asm


def accumulate(outputs: int, tables: int, shares_centroids: bool) -> Assembly:
    """(planes, centroids, scratch)"""
    asm, planes, centroids, sums, base, half = Assembly(Isa.DSP), "r0", "r1", "r2", "r3", "r12"
    pairs, highs = ("r4", "r5"), "r6"  # an output's sums for the low bits and for both; each output's for the high
    spares = ("r7", "r8", "r9"), ("r10", "r11", "lr")

    def look_up(width: int) -> None:
        def add(pair: str, bottom: str, top: str) -> None:
            asm(f"umaal {pair}, {bottom}, {top}, {half}" if table else f"orr {pair}, {bottom}, {top}, lsl #16")

        for table in range(tables):
            asm(*(f"ldrb {subset}, [{planes}], #1" for subsets in spares[:width] for subset in subsets[:2]))
            asm(*(f"and {both}, {low}, {high}" for low, high, both in spares[:width]))
            asm(*(f"ldrh {subset}, [{base}, {subset}, lsl #1]" for subsets in spares[:width] for subset in subsets))
            for pair, (low, _, both) in zip(pairs[:width], spares, strict=False):
                add(pair, low, both)
            if width == TILE:
                add(highs, spares[0][1], spares[1][1])
            else:
                asm(f"{'add' if table else 'mov'} {highs}, {spares[0][1]}")
            asm.add(base, base, _TABLE_BYTES * (1 if table < tables - 1 else -table))

    def weigh(width: int) -> None:
        others, even = spares[0][2], spares[1][2]
        asm(f"ldr {others}, [sp]")
        for n, (odd, total, _) in enumerate(spares[:width]):
            asm(f"ldr {odd}, [{centroids}]" + ("" if shares_centroids else ", #4"), f"ldr {total}, [{sums}, #{4 * n}]")
        asm(f"sub {others}, {others}, {highs}")
        # A weight is centroid 0 or 2, by its high bit, and its low bit adds the step from there to the next.
        for pair, (odd, total, _), side in zip(pairs[:width], spares, "bt", strict=False):
            asm(f"sxtb16 {even}, {odd}", f"sxtb16 {odd}, {odd}, ror #8", f"ssub16 {odd}, {odd}, {even}")
            asm(f"smla{side}b {total}, {others}, {even}, {total}", f"smla{side}t {total}, {highs}, {even}, {total}")
            asm(f"sub {pair}, {pair}, {pair}, lsr #16", f"smlad {total}, {pair}, {odd}, {total}")
            asm(f"str {total}, [{sums}], #4")

    whole, rest = divmod(outputs, TILE)
    with asm.function(stack_bytes=4):
        asm.add(base, sums, 4 * outputs)
        asm("mov r4, #0", f"mov {half}, #0x10000")
        for table in range(tables):
            asm(f"ldrh r5, [{base}, #{(table + 1) * _TABLE_BYTES - 2}]", "add r4, r5")
        asm("orr r4, r4, r4, lsl #16", "str r4, [sp] @ the sum of all, twice")
        if whole:
            next_tile = asm.place(asm.label())
            with asm.repeated(whole):
                look_up(TILE)
                weigh(TILE)
                asm(*[f"add r4, {sums}, #4"] * rest)
                asm(f"cmp {'r4' if rest else sums}, {base} @ the sums end where the tables begin", f"bne {next_tile}")
        if rest:
            look_up(rest)
            weigh(rest)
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
