"""The Helium bodies of a step's microkernels."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list

from .tiles import Tiles

_COPIES = 8  # of a step's code
_SUMS = ("r4", "r6", "r8", "r10")  # VMLADAV adds only to even registers


def product(tiles: Tiles, count: float, length: int | None) -> Assembly:
    """(vector, matrix, sums, count, length)"""
    asm, vector, matrix, sums, tiles_left = Assembly(Isa.HELIUM), "r0", "r1", "r2", "r3"
    cursor, row_cursor, steps = "r5", "r7", "r9"

    def step(source: str) -> None:
        if tiles.nibbles:
            asm(f"vldrb.8 q0, [{cursor}], #16", f"vldrb.8 q1, [{cursor}], #16")
            for total in _SUMS:
                asm(f"vldrb.8 q2, [{source}], #16", "vand q3, q2, q4", f"vmladava.s8 {total}, q0, q3")
                asm("vshr.u8 q2, q2, #4", f"vmladava.s8 {total}, q1, q2")
            return
        bits = 128 // tiles.step
        asm(f"{'vldrb.8' if bits == 8 else 'vldrh.16'} q0, [{cursor}], #16")
        for index, total in enumerate(_SUMS):
            row = f"q{1 + index % 2}"
            asm(f"vldrb.s{bits} {row}, [{source}], #{tiles.step}", f"vmladava.s{bits} {total}, q0, {row}")

    with asm.function(vectors=tiles.nibbles):
        if tiles.nibbles:
            asm("vmov.i8 q4, #15")
        if length is not None:
            asm(f"ldr {steps}, [sp, #36] @ length", f"lsr {steps}, {steps}, #3")
        with asm.countdown(tiles_left, count):
            asm(f"mov {cursor}, {vector}", *(f"mov {total}, #0" for total in _SUMS))
            if length is None:
                asm.repeat_step("lr", tiles.columns // tiles.step, _COPIES >> tiles.nibbles, lambda: step(matrix))
            else:
                asm(f"mov {row_cursor}, {matrix}", f"mov lr, {steps}")
                with asm.countdown("lr", length / 8):
                    step(row_cursor)
                asm.add(matrix, matrix, tiles.tile_bytes)
            asm(f"stm {sums}!, {register_list(_SUMS)}")
    return asm


def weigh(keys: int) -> Assembly:
    """(exponentials, weights, count, multiplier, total)"""
    asm, source, weights, count, multiplier, total = Assembly(Isa.HELIUM), "r0", "r1", "r2", "r3", "r4"
    with asm.function():
        asm(f"movs {total}, #0", f"lsr lr, {count}, #2")
        with asm.countdown("lr", keys / 4):
            asm(f"vldrw.32 q0, [{source}], #16", f"vqrdmulh.s32 q0, q0, {multiplier}")
            asm(f"vstrh.32 q0, [{weights}], #8", f"vaddva.s32 {total}, q0")
        asm("ldr r0, [sp, #36]", f"str {total}, [r0]")
    return asm
