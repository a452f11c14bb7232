"""Loops that walk once along a run of bytes, in scalar registers."""

from collections.abc import Callable

from tvm_tiny.schedules.assembly import Assembly

from .requantisation import clamp_inside_int8


def unrolled(asm: Assembly, counter: str, count: int, block: int, emit: Callable[[int], None]) -> None:
    """Cover `count` elements, `block` a turn and then the rest. `emit(n)` handles n and moves its pointers on."""
    if count >= block:
        with asm.loop(counter, count // block):
            emit(block)
    if count % block:
        emit(count % block)


def blocks_for(count: int) -> tuple[int, ...]:
    """The unrollings worth offering for a run of this length: a fast one, then a compact one."""
    return (16, 4) if count >= 32 else (4,)


def loop_cost(count: int, block: int) -> int:
    """The instructions that `unrolled` spends on counting."""
    return 2 * (count // block) + 1 if count >= 2 * block else 0


def store_saturated(asm: Assembly, value: str, shift: int, pointer: str, low: int = -128, high: int = 127) -> None:
    """*pointer++ = clamp(value >> shift)."""
    asm(f"ssat {value}, #8, {value}" + (f", asr #{shift}" if shift else ""))
    clamp_inside_int8(asm, value, low, high)
    asm(f"strb {value}, [{pointer}], #1")
