"""Block-sparse weights against a few rows, so that each decoded block serves them all.

The rows are widened to pairs of halfwords and transposed into scratch as [block, row, pair]. One distance then finds
a block's activations for every row, and LDM fetches them.
"""

import numpy as np

from tvm_tiny.schedules.assembly import Assembly, register_list
from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.linear.run_length import RunLengths
from tvm_tiny.schedules.requantiser import Requantiser

from .requantisation import requantise, requantise_cost
from .streaming import unrolled

TILES = (4, 2, 1)
UNROLLINGS = (4, 1)  # blocks a turn

_STREAM, _POSITION, _COUNT, _OUTPUT, _WEIGHTS = "r1", "r0", "r2", "r12", ("r3", "lr")
_LOADED, _TOTALS = ("r4", "r5", "r6", "r7"), ("r8", "r9", "r10", "r11")
_SCRATCH_SLOT, _END_SLOT = "[sp]", "[sp, #4]"


def scratch_bytes(runs: RunLengths, rows: int) -> int:
    return rows * 8 * -(-runs.linear.depth // 4)


def assembly(runs: RunLengths, requantiser: Requantiser, unrolling: int, rows: int) -> Assembly:
    """(x, packed, y, scratch)."""
    asm = Assembly(Isa.DSP)
    totals = _TOTALS[:rows]
    with asm.function(stack_bytes=12):
        asm.add("r4", "r2", runs.linear.outputs)
        asm(f"str r3, {_SCRATCH_SLOT}", f"str r4, {_END_SLOT}", f"mov {_OUTPUT}, r2")
        _widen(asm, runs, rows)
        top = asm.place(asm.label())
        asm(
            f"ldr {totals[0]}, [{_STREAM}], #4",
            f"{'ldrb' if runs.count_bytes == 1 else 'ldrh'} {_COUNT}, [{_STREAM}], #{runs.count_bytes}",
            f"ldr {_POSITION}, {_SCRATCH_SLOT}",
            *(f"mov {total}, {totals[0]}" for total in totals[1:]),
        )
        _run(asm, runs.block, unrolling, rows)
        _finish(asm, requantiser, runs.linear.outputs, rows)
        asm(f"bne {top}")
    return asm


def cost(runs: RunLengths, requantiser: Requantiser, unrolling: int, rows: int) -> float:
    """The instructions of one call."""
    block = Assembly(Isa.DSP)
    _block(block, runs.block, rows)
    counts = runs.counts
    blocks = len(block.lines()) * counts.sum() + 2 * np.sum(counts // unrolling)
    output = 8 + 2 * unrolling.bit_length() + rows * (2 + requantise_cost(requantiser))
    widening = rows * (7 + runs.linear.depth * (5.5 if runs.block == 4 else 7.5) / 4)
    return float(15 + widening + blocks + output * len(counts))


def _widen(asm: Assembly, runs: RunLengths, rows: int) -> None:
    """A block of 4 becomes the pairs (0, 2) and (1, 3), as SXTB16 unpacks the weights."""
    source, row_start, target, words, rows_left, turns = "r0", "r3", "r2", ("r4", "r5", "r6", "r7"), "r10", "lr"
    even, odd = "r8", "r9"
    depth, step = runs.linear.depth, 8 * rows

    def store(word: str) -> None:
        asm(f"sxtb16 {even}, {word}", f"sxtb16 {odd}, {word}, ror #8")
        if runs.block == 2:
            asm(f"pkhtb {word}, {odd}, {even}, asr #16", f"pkhbt {even}, {even}, {odd}, lsl #16")
            asm(f"str {word}, [{target}, #{4 * rows}]")
        else:
            asm(f"str {odd}, [{target}, #4]")
        asm(f"str {even}, [{target}], #{step}")

    def widen_words(count: int) -> None:
        asm(*(f"ldr {word}, [{source}], #4" for word in words[:count]))
        for word in words[:count]:
            store(word)

    with asm.loop(rows_left, rows):
        asm(f"mov {target}, {row_start}", f"add {row_start}, {row_start}, #{2 * runs.block}")
        unrolled(asm, turns, depth // 4, len(words), widen_words)
        if rest := depth % 4:
            asm(f"{'ldrb' if rest == 1 else 'ldrh'} {words[0]}, [{source}], #{min(rest, 2)}")
            if rest == 3:
                asm(f"ldrb {words[1]}, [{source}], #1", f"orr {words[0]}, {words[0]}, {words[1]}, lsl #16")
            store(words[0])


def _run(asm: Assembly, block: int, unrolling: int, rows: int) -> None:
    """First the blocks that whole turns leave over, by the count's low bits. A block leaves the flags alone."""
    bits = unrolling.bit_length() - 1
    for bit in range(bits):
        skip = asm.label()
        asm(f"lsrs {_COUNT}, {_COUNT}, #1", f"bcc {skip}")
        for _ in range(1 << bit):
            _block(asm, block, rows)
        asm.place(skip)
    top, end = asm.label(), asm.label()
    asm(*([] if bits else [f"cmp {_COUNT}, #0"]), f"beq {end}")
    asm.place(top)
    for _ in range(unrolling):
        _block(asm, block, rows)
    asm(f"subs {_COUNT}, {_COUNT}, #1", f"bne {top}")
    asm.place(end)


def _block(asm: Assembly, block: int, rows: int) -> None:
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
        single = f"ldr {loaded[0]}, [{_POSITION}], #4"
        asm(f"ldm {_POSITION}!, {register_list(loaded)}" if len(loaded) > 1 else single)
        for pair, (total, weights) in zip(loaded, products[start:], strict=False):
            asm(f"smlad {total}, {pair}, {weights}, {total}")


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
