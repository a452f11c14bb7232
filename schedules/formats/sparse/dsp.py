"""Block-sparse weights against a few rows, so that each decoded block serves them all.

The rows are widened to pairs of halfwords and transposed into scratch as [block, row, pair]. One distance then finds
a block's activations for every row, and LDM fetches them.
"""

import numpy as np

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.dsp.streaming import load_row_words
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .run_length import RunLengths

TILES = (4, 2, 1)
UNROLLINGS = (16, 4, 1)  # copies of a block's code: powers of two, the first of which fills about 1 KB

_STREAM, _POSITION, _COUNT, _OUTPUT, _WEIGHTS = "r1", "r0", "r2", "r12", ("r3", "lr")
_LOADED, _TOTALS = ("r4", "r5", "r6", "r7"), ("r8", "r9", "r10", "r11")
_SCRATCH_SLOT, _END_SLOT = "[sp]", "[sp, #4]"


def scratch_bytes(runs: RunLengths, rows: int) -> int:
    return rows * 8 * ceil_div(runs.linear.depth, 4)


def assembly(runs: RunLengths, requantiser: Requantiser, unrolling: int, rows: int) -> Assembly:
    """(x, packed, y, scratch)."""
    asm = Assembly(Isa.DSP)
    with asm.function(stack_bytes=12):
        asm.add("r4", "r2", runs.linear.outputs)
        asm(f"str r3, {_SCRATCH_SLOT}", f"str r4, {_END_SLOT}", f"mov {_OUTPUT}, r2")
        _widen(asm, runs, rows, min(unrolling, 4))
        top = asm.place(asm.label())
        with asm.repeated(runs.linear.outputs):
            bias = _TOTALS[rows - 1]
            asm(f"ldr {_POSITION}, {_SCRATCH_SLOT}", f"ldr {bias}, [{_STREAM}], #4")
            asm(f"{'ldrb' if runs.count_bytes == 1 else 'ldrh'} {_COUNT}, [{_STREAM}], #{runs.count_bytes}")
            _block(asm, runs.block, rows, bias)
            _later_blocks(asm, runs, unrolling, rows)
            _finish(asm, requantiser, runs.linear.outputs, rows)
            asm(f"bne {top}")
    return asm


def _widen(asm: Assembly, runs: RunLengths, rows: int, copies: int) -> None:
    """A block of 4 becomes the pairs (0, 2) and (1, 3), as SXTB16 unpacks the weights."""
    source, target, spare, depth = "r0", "r3", "r2", runs.linear.depth
    pairs = (_LOADED + _TOTALS)[: 2 * rows]
    firsts, seconds = (pairs[::2], pairs[1::2]) if runs.block == 4 else (pairs[:rows], pairs[rows:])

    def step(size: int = 4) -> None:
        load_row_words(asm, seconds, spare, source, depth, size)
        for first, second in zip(firsts, seconds, strict=True):
            asm(f"sxtb16 {first}, {second}", f"sxtb16 {second if runs.block == 4 else spare}, {second}, ror #8")
            if runs.block == 2:
                asm(f"pkhtb {second}, {spare}, {first}, asr #16", f"pkhbt {first}, {first}, {spare}, lsl #16")
        asm(f"stm {target}!, {register_list(pairs)}")

    asm.repeat_step("lr", depth // 4, copies, step)
    if depth % 4:
        step(depth % 4)


def _later_blocks(asm: Assembly, runs: RunLengths, unrolling: int, rows: int) -> None:
    """Those after an output's first. A table branches into the copies, so that as many remain as whole turns leave."""
    later = runs.counts - 1
    copies, loops = min(unrolling, int(later.max())), later.max() > unrolling
    entries = [asm.label() for _ in range(copies + 1)]  # by the blocks that remain
    if loops:
        asm(f"and {_LOADED[0]}, {_COUNT}, #{copies - 1}")
        targets = [entries[(count - 1) % copies] for count in range(copies)]
    else:
        targets = [entries[0], *entries]
    table = asm.label()
    asm(f"tbh [pc, {_LOADED[0] if loops else _COUNT}, lsl #1]", f"{table}:")
    asm(*(f".short ({target} - {table}) / 2" for target in targets))
    for entry in reversed(entries[1:]):
        asm.place(entry)
        with asm.repeated(later.mean() / copies):
            _block(asm, runs.block, rows)
    asm.place(entries[0])
    if loops:
        with asm.repeated(1 + np.mean(later // copies)):
            asm(f"subs {_COUNT}, {_COUNT}, #{copies}", f"bgt {entries[-1]}")


def _block(asm: Assembly, block: int, rows: int, bias: str | None = None) -> None:
    """The first of an output starts each total from `bias`, which may be the last total."""
    (even, odd), distance, stride = _WEIGHTS, _LOADED[0], 2 * block * rows
    asm(f"ldrb {distance}, [{_STREAM}], #1", f"{'ldr' if block == 4 else 'ldrh'} {odd}, [{_STREAM}], #{block}")
    asm(*(f"add {_POSITION}, {_POSITION}, {distance}, lsl #{bit}" for bit in range(8) if stride >> bit & 1))
    if block == 4:
        asm(f"sxtb16 {even}, {odd}", f"sxtb16 {odd}, {odd}, ror #8")
    else:
        asm(f"orr {odd}, {odd}, {odd}, lsl #8", f"sxtb16 {even}, {odd}")
    products = [(total, weights) for total in _TOTALS[:rows] for weights in _WEIGHTS[: block // 2]]
    for start in range(0, len(products), len(_LOADED)):
        loaded = _LOADED[: len(products) - start]
        asm.load_next(_POSITION, loaded)
        for pair, (total, weights) in zip(loaded, products[start:], strict=False):
            asm(f"smlad {total}, {pair}, {weights}, {bias if bias and weights == even else total}")


def _finish(asm: Assembly, requantiser: Requantiser, outputs: int, rows: int) -> None:
    """Store one output of each row. The flags then say whether it was the last."""
    first, second, zero_point, end, later = *_WEIGHTS, *_LOADED[:3]
    asm(f"ldr {first}, [{_STREAM}], #4", f"ldr {second}, [{_STREAM}], #4", f"ldr {end}, {_END_SLOT}")
    asm.move(zero_point, requantiser.zero_point)
    for row in reversed(range(rows)):
        total = _TOTALS[row]
        requantise(asm, requantiser, total, first, second, zero_point)
        if row * outputs > 4095:
            asm.add(later, _OUTPUT, row * outputs)
            asm(f"strb {total}, [{later}]")
        else:
            asm(f"strb {total}, [{_OUTPUT}, #{row * outputs}]" if row else f"strb {total}, [{_OUTPUT}], #1")
    asm(f"cmp {_OUTPUT}, {end}")
