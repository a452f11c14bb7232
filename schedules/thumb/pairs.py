"""Two int8 products from one 32-bit multiplication.

(x0 + (x1 << 16)) * (w1 + (w0 << 16)) has x0 * w0 + x1 * w1 in its top half, less one if the bottom half, x0 * w1, is
negative. That half's sign is the last bit that ASRS shifts out, so ADC adds the exact sum. The top half overflows only
if all four numbers are -128.

A word of four weights holds w1, w3, w0 and w2 in its bytes, of which the first three have 128 added.
"""

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly

BASELINE_MASK, BASELINE_OFFSET = "r9", "r8"  # Armv6-M keeps the constants in these


def can_pair(weights: np.ndarray) -> bool:
    """For int8 [..., depth]."""
    return not np.any((weights[..., :-1:2] == -128) & (weights[..., 1::2] == -128))


def interleaved(weights: np.ndarray) -> np.ndarray:
    """The words' bytes, for int8 whose last axis is a multiple of four."""
    fours = weights.astype(np.int8).reshape(-1, 4)[:, [1, 3, 0, 2]]
    return (fours ^ np.array([-128, -128, -128, 0], np.int8)).reshape(weights.shape)


def byte_of(k: ir.Expr | int) -> ir.Expr | int:
    """Where a word holds its k-th weight."""
    return 2 - k % 2 * 2 + k // 2


def recoded(value: ir.Expr, k: ir.Expr | int) -> ir.Expr:
    """In TIR: the k-th weight from its byte, or the byte from the weight. Both are int8."""
    return value ^ tirx.Select(tirx.EQ(k, 2), tirx.const(0, "int8"), tirx.const(-128, "int8"))


def load_constants(asm: Assembly, spare: str) -> None:
    """Once, before any `split_word`."""
    if asm.isa is Isa.THUMB1:
        for register, value in ((BASELINE_MASK, 0x00FF00FF), (BASELINE_OFFSET, -0x00800080)):
            asm.move(spare, value)
            asm(f"mov {register}, {spare}")


def split_word(asm: Assembly, first: str, second: str) -> None:
    """From a word of weights in `second` to its two pairs."""
    if asm.isa is Isa.THUMB1:
        asm(f"mov {first}, {BASELINE_MASK}", f"ands {first}, {second}", f"subs {second}, {second}, {first}")
        asm(f"add {first}, {BASELINE_OFFSET}")
    else:
        asm(f"and {first}, {second}, #0x00FF00FF", f"subs {second}, {second}, {first}")
        asm(f"sub {first}, {first}, #0x00800080")
    asm(f"asrs {second}, {second}, #8", f"subs {second}, #128")


def load_pairs(asm: Assembly, pairs: tuple[str, str], spare: str, pointer: str, offset: int, size: int) -> None:
    """`size` activations, at most four, at any alignment. The rest are zero."""
    asm(*[f"movs {pairs[1]}, #0"] * (size <= 2))
    for start, pair in zip(range(0, size, 2), pairs, strict=False):
        registers = (pair, spare)[: size - start]
        for index, register in enumerate(registers, offset + start):
            if asm.isa is Isa.THUMB1:
                asm(f"ldrb {register}, [{pointer}, #{index}]", f"sxtb {register}, {register}")
            else:
                asm(f"ldrsb {register}, [{pointer}, #{index}]")
        if registers[1:] and asm.isa is Isa.THUMB1:
            asm(f"lsls {spare}, {spare}, #16", f"adds {pair}, {pair}, {spare}")
        elif registers[1:]:
            asm(f"add {pair}, {pair}, {spare}, lsl #16")


def multiply_pair(asm: Assembly, total: str, activations: str, weights: str, spare: str | None = None) -> None:
    """Adds both products to the total. Without a spare, which Armv6-M cannot take, it spoils the activations."""
    product = spare or activations
    asm(f"muls {product}, {weights}" if asm.isa is Isa.THUMB1 else f"mul {product}, {activations}, {weights}")
    asm(f"asrs {product}, {product}, #16", f"adcs {total}, {product}")
