"""The DSP bodies of a step's microkernels."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list

from .tiles import Tiles

_COPIES = 8  # of a step's code
_SUMS, _WORDS = ("r2", "r3", "r4", "r5"), ("r6", "r7", "r8", "r9")


def product(tiles: Tiles, count: float, length: int | None) -> Assembly:
    """(vector, matrix, sums, count, length)"""
    asm, vector, matrix, counter, spare = Assembly(Isa.DSP), "r0", "r1", "lr", "r12"

    def step() -> None:
        asm(f"ldm {matrix}!, {register_list(_WORDS)}")
        if tiles.nibbles:
            for index in range(4):
                asm(f"ldr r10, [{vector}], #4")
                for total, word in zip(_SUMS, _WORDS, strict=True):
                    asm(f"and {spare}, r11, {word}" + f", lsr #{4 * index}" * bool(index))
                    asm(f"smlad {total}, {spare}, r10, {total}")
            return
        asm(f"ldrd r10, r11, [{vector}], #8")
        for total, word in zip(_SUMS, _WORDS, strict=True):
            asm(f"sxtb16 {spare}, {word}", f"sxtb16 {word}, {word}, ror #8")
            asm(f"smlad {total}, {spare}, r10, {total}", f"smlad {total}, {word}, r11, {total}")

    with asm.function(stack_bytes=20):
        asm("add r3, r2, r3, lsl #4", "stm sp, {r0-r3} @ vector, matrix, the next sums and their end")
        if tiles.nibbles:
            asm("mov r11, #0x000F000F")
        top = asm.place(asm.label())
        with asm.repeated(count):
            asm(*(f"movs {total}, #0" for total in _SUMS))
            if length is None:
                asm.repeat_step(counter, tiles.columns // tiles.step, _COPIES >> tiles.nibbles, step)
                asm(f"ldr {vector}, [sp]", "ldrd r8, r9, [sp, #8]")
            else:
                asm(f"ldr {counter}, [sp, #56] @ length")
                steps = asm.place(asm.label())
                with asm.repeated(length / 8):
                    step()
                    step()
                    asm(f"subs {counter}, {counter}, #8", f"bne {steps}")
                asm("ldm sp, {r0, r1, r8, r9}")
                asm.add(matrix, matrix, tiles.tile_bytes)
                asm(f"str {matrix}, [sp, #4]")
            asm(f"stm r8!, {register_list(_SUMS)}", "str r8, [sp, #8]", "cmp r8, r9", f"bne {top}")
    return asm


def weigh(keys: int) -> Assembly:
    """(exponentials, weights, count, multiplier, total)"""
    asm, source, weights, count, multiplier, total, ones = Assembly(Isa.DSP), "r0", "r1", "r2", "r3", "r8", "r9"
    with asm.function():
        asm(f"add {multiplier}, {multiplier}, {multiplier}", f"mov {total}, #0", f"mov {ones}, #0x00010001")
        top = asm.place(asm.label())
        with asm.repeated(keys / 4):
            asm(f"ldm {source}!, {{r4-r7}}", *(f"smmulr r{i}, r{i}, {multiplier}" for i in range(4, 8)))
            for low, high in (("r4", "r5"), ("r6", "r7")):
                asm(f"pkhbt {low}, {low}, {high}, lsl #16", f"smlad {total}, {low}, {ones}, {total}")
            asm(f"stm {weights}!, {{r4, r6}}", f"subs {count}, {count}, #4", f"bne {top}")
        asm("ldr r0, [sp, #36]", f"str {total}, [r0]")
    return asm
