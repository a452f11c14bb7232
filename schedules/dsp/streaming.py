"""Loops that walk once along a run of bytes, in scalar registers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tvm_tiny.schedules.kernel.assembly import Assembly

from .requantisation import clamp_inside_int8

_MAX_OFFSET = 4095


def unrolled(asm: Assembly, counter: str, count: int, block: int, emit: Callable[[int], None]) -> None:
    """Cover `count` elements, `block` a turn and then the rest. `emit(n)` handles n and moves its pointers on.

    It must not load what it stores.
    """
    with asm.streaming():
        if count >= block:
            with asm.loop(counter, count // block):
                emit(block)
        if count % block:
            emit(count % block)


def blocks_for(count: int) -> tuple[int, ...]:
    """The unrollings worth offering for a run of this length: a fast one, then a compact one."""
    return (16, 4) if count >= 32 else (4,)


@contextmanager
def within_reach(asm: Assembly, pointer: str, offset: int, size: int) -> Iterator[int]:
    """An offset that loads and stores can encode, with the pointer moved for the while if need be."""
    moved = offset if offset + size > _MAX_OFFSET else 0
    asm.add(pointer, pointer, moved)
    yield offset - moved
    asm.add(pointer, pointer, -moved)


def load_row_words(asm: Assembly, words: Sequence[str], spare: str, pointer: str, stride: int, size: int) -> None:
    """The next `size` bytes, at most four, of rows that lie `stride` apart. A whole word moves the pointer on."""
    for row, word in reversed(list(enumerate(words))):
        if row == 0 and size == 4:
            asm(f"ldr {word}, [{pointer}], #4")
            continue
        with within_reach(asm, pointer, row * stride, size) as offset:
            asm(f"{('ldrb', 'ldrh', 'ldrh', 'ldr')[size - 1]} {word}, [{pointer}, #{offset}]")
            if size == 3:
                asm(f"ldrb {spare}, [{pointer}, #{offset + 2}]", f"orr {word}, {word}, {spare}, lsl #16")


def store_saturated(asm: Assembly, value: str, shift: int, pointer: str, low: int = -128, high: int = 127) -> None:
    """*pointer++ = clamp(value >> shift)."""
    asm(f"ssat {value}, #8, {value}" + (f", asr #{shift}" if shift else ""))
    clamp_inside_int8(asm, value, low, high)
    asm(f"strb {value}, [{pointer}], #1")
