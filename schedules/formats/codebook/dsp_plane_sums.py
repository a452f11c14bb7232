"""The body of `plane_sums`."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list, split_steps

TILE = 8  # outputs, each with both its sums in one register
_TABLE_BYTES = 512
_CENTROIDS, _SUMS, _TABLES, _EVERYTHING, _TILES = (f"[sp, #{4 * word}]" for word in range(5))


def accumulate(outputs: int, tables: int, shares_centroids: bool, copies: int) -> Assembly:
    """(planes, centroids, scratch)"""
    asm, planes = Assembly(Isa.DSP), "r0"

    def look_up(pairs: list[str], turns: int) -> None:
        base, half, low, high, end = "r1", "r2", "r3", "r12", "lr"

        def table(starts: bool = False) -> None:
            for pair in pairs:
                asm(f"ldrb {low}, [{planes}], #1", f"ldrb {high}, [{planes}], #1")
                asm(*(f"ldrh {subset}, [{base}, {subset}, lsl #1]" for subset in (low, high)))
                asm(f"orr {pair}, {low}, {high}, lsl #16" if starts else f"umaal {pair}, {low}, {high}, {half}")
            asm(f"add {base}, {base}, #{_TABLE_BYTES}")

        asm(f"ldr {base}, {_TABLES}", f"mov {half}, #0x10000", f"add {end}, {base}, #{tables * _TABLE_BYTES}")
        table(starts=True)
        ahead, unrolling, trips = split_steps(tables - 1, turns)
        for _ in range(ahead):
            table()
        if trips:
            next_tables = asm.place(asm.label())
            with asm.repeated(trips):
                for _ in range(unrolling):
                    table()
                asm(f"cmp {base}, {end}", f"bne {next_tables}")

    def weigh(pairs: list[str]) -> None:
        centroids, sums, everything, word, spare = "r1", "r2", "r3", "r12", "lr"
        asm(f"ldr {centroids}, {_CENTROIDS}", f"ldr {sums}, {_SUMS}", f"ldr {everything}, {_EVERYTHING}")
        for index, pair in enumerate(pairs):
            asm(f"ldr {word}, [{centroids}]" + ("" if shares_centroids else ", #4"))
            asm(f"uxtb16 {spare}, {word}", f"smuad {pair}, {pair}, {spare}", f"ldr {spare}, [{sums}, #{4 * index}]")
            asm(f"sxtb {word}, {word}, ror #8", f"mla {pair}, {word}, {everything}, {pair}", f"add {pair}, {spare}")
        asm(f"stm {sums}!, {register_list(pairs)}" if pairs[1:] else f"str {pairs[0]}, [{sums}], #4")
        asm(f"str {centroids}, {_CENTROIDS}", f"str {sums}, {_SUMS}")

    registers = [f"r{4 + index}" for index in range(TILE)]
    whole, rest = divmod(outputs, TILE)
    with asm.function(stack_bytes=20):
        asm(f"str r1, {_CENTROIDS}", f"str r2, {_SUMS}")
        asm.add("r3", "r2", 4 * outputs)
        asm(f"str r3, {_TABLES}", "mov r4, #0")
        with asm.loop("r5", tables):
            asm(f"add r3, r3, #{_TABLE_BYTES}", "ldrh r6, [r3, #-2]", "add r4, r6")
        asm(f"str r4, {_EVERYTHING}")
        if whole:
            asm.move("r1", whole)
            with asm.countdown("r1", whole):
                asm(f"str r1, {_TILES}")
                look_up(registers, copies)
                weigh(registers)
                asm(f"ldr r1, {_TILES}")
        if rest:
            look_up(registers[:rest], 1)
            weigh(registers[:rest])
    return asm
