"""Loops that walk once along a run of bytes, in vectors."""

from collections.abc import Iterator
from contextlib import contextmanager

from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div


@contextmanager
def predicated(asm: Assembly, count: str, lane_bits: int, expected: int) -> Iterator[None]:
    """A loop, counted in lr, over as many elements as the register `count` says, which is about `expected`.

    Lanes beyond the last element are neither read nor written, but pointers still move on by whole vectors.
    The body must not load what it stores.
    """
    asm(f"dlstp.{lane_bits} lr, {count}")
    top = asm.place(asm.label())
    with asm.repeated(vector_count(expected, lane_bits)), asm.streaming():
        yield
        asm(f"letp lr, {top}")


def vector_count(elements: int, lane_bits: int) -> int:
    return ceil_div(elements * lane_bits, 128)


def store_rounded(asm: Assembly, vector: str, shift: int, pointer: str) -> None:
    """Store four words as bytes, each shifted by 1 to 16 with ties upward and saturated, and move the pointer on.

    There is no truncating form, because GNU as 2.40 assembles VQSHRNB as VQRSHRNB.
    """
    asm(f"vqrshrnb.s32 {vector}, {vector}, #{shift}", f"vqmovnb.s16 {vector}, {vector}")
    asm(f"vstrb.32 {vector}, [{pointer}], #4")
