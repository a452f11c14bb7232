"""Helium bodies of add and multiply. They take (a, b, y), and work in four 32-bit lanes."""

from collections.abc import Iterator
from contextlib import contextmanager

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.streaming import predicated, store_rounded
from tvm_tiny.schedules.kernel.assembly import Assembly

from .pairwise import Pairing, Product, WeightedSum

A, B, Y, ROWS, WIDTH = "r0", "r1", "r2", "r3", "r12"
FIRST, SECOND, MULTIPLIER, OFFSET = "r4", "r5", "r6", "r7"  # constants; FIRST goes with a and SECOND with b
A_LANES, B_LANES, FIRST_LANES, LOW_LANES, HIGH_LANES = "q0", "q1", "q2", "q3", "q4"


def add(arithmetic: WeightedSum, width: int, rows: int) -> Assembly:
    asm = Assembly(Isa.HELIUM)
    shift = arithmetic.shift
    with asm.function(vectors=bool(arithmetic.clamps)):
        _fill(asm, FIRST_LANES, arithmetic.multipliers[0])
        if arithmetic.clamps:
            _fill(asm, LOW_LANES, arithmetic.low)
            _fill(asm, HIGH_LANES, arithmetic.high)
        asm.move(SECOND, arithmetic.multipliers[1])
        asm.move(OFFSET, arithmetic.offset - (1 << (shift - 1)))  # the shift itself rounds
        with _each_vector(asm, Pairing(rows, width)):
            asm(f"vldrb.s32 {A_LANES}, [{A}], #4", f"vmlas.s32 {A_LANES}, {FIRST_LANES}, {OFFSET}")
            asm(f"vldrb.s32 {B_LANES}, [{B}], #4", f"vmla.s32 {A_LANES}, {B_LANES}, {SECOND}")
            if arithmetic.clamps:
                asm(f"vrshr.s32 {A_LANES}, {A_LANES}, #{shift}", f"vmax.s32 {A_LANES}, {A_LANES}, {LOW_LANES}")
                asm(f"vmin.s32 {A_LANES}, {A_LANES}, {HIGH_LANES}", f"vstrb.32 {A_LANES}, [{Y}], #4")
            else:
                store_rounded(asm, A_LANES, shift, Y)
    return asm


def multiply(arithmetic: Product, width: int, rows: int) -> Assembly:
    asm = Assembly(Isa.HELIUM)
    left, right = arithmetic.left_shift, arithmetic.right_shift
    with asm.function():
        asm.move(FIRST, arithmetic.zero_points[0])
        asm.move(SECOND, arithmetic.zero_points[1])
        asm.move(MULTIPLIER, arithmetic.multiplier)
        asm.move(OFFSET, arithmetic.output_zero_point << right)
        with _each_vector(asm, Pairing(rows, width)):
            asm(f"vldrb.s32 {A_LANES}, [{A}], #4", f"vsub.i32 {A_LANES}, {A_LANES}, {FIRST}")
            asm(f"vldrb.s32 {B_LANES}, [{B}], #4", f"vsub.i32 {B_LANES}, {B_LANES}, {SECOND}")
            asm(f"vmul.i32 {A_LANES}, {A_LANES}, {B_LANES}")
            if right:
                asm(f"vshr.s32 {B_LANES}, {A_LANES}, #31 @ ties away from zero")
                asm(f"vqrdmlah.s32 {B_LANES}, {A_LANES}, {MULTIPLIER}")
            else:
                asm(f"vshl.i32 {A_LANES}, {A_LANES}, #{left}", f"vqrdmulh.s32 {B_LANES}, {A_LANES}, {MULTIPLIER}")
            asm(f"vadd.i32 {B_LANES}, {B_LANES}, {OFFSET}")
            # The narrowing shift must be 1 to 16.
            if right > 16:
                asm(f"vshr.s32 {B_LANES}, {B_LANES}, #{right - 16}")
            elif not right:
                asm(f"vshl.i32 {B_LANES}, {B_LANES}, #1")
            store_rounded(asm, B_LANES, min(max(right, 1), 16), Y)
    return asm


def _fill(asm: Assembly, vector: str, value: int) -> None:
    asm.move(FIRST, value)
    asm(f"vdup.32 {vector}, {FIRST}")


@contextmanager
def _each_vector(asm: Assembly, pairing: Pairing) -> Iterator[None]:
    overshoot = -pairing.width % 4
    asm.move(WIDTH, pairing.width)
    with asm.loop(ROWS, pairing.rows):
        with predicated(asm, WIDTH, 32, pairing.width):
            yield
        asm.add(A, A, -overshoot)
        asm.add(B, B, -overshoot - pairing.width)
        asm.add(Y, Y, -overshoot)
