"""Block-sparse weights against a few rows: a gather lines each row's activations up with 16 stored weights.

Each lane holds a block. The rows are copied to scratch first, since a gather needs its blocks aligned.
"""

import numpy as np

from tvm_tiny.schedules.assembly import Assembly
from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.footprint import aligned
from tvm_tiny.schedules.linear.run_length import RunLengths
from tvm_tiny.schedules.requantiser import Requantiser, Rounding

from .requantisation import offset_and_clamp, rescale

TILES = (4, 2, 1)
UNROLLINGS = (1,)

_TOTALS, _ROWS = ("r0", "r4", "r6", "r8"), ("r3", "r5", "r9", "r11")  # VMLADAV needs an even register
_STREAM, _OUTPUT, _END, _DISTANCES, _VALUES = "r1", "r2", "r10", "r7", "r12"  # a widening load needs r0 to r7
_POSITIONS, _WEIGHTS, _GATHERED, _ROW_OFFSETS, _ZERO_POINT = "q0", "q1", ("q2", "q3"), "q4", "q5"


def scratch_bytes(runs: RunLengths, rows: int) -> int:
    return rows * aligned(runs.linear.depth)


def assembly(runs: RunLengths, requantiser: Requantiser, _unrolling: int, rows: int) -> Assembly:
    """(x, packed, y, scratch)."""
    asm, outputs = Assembly(Isa.HELIUM), runs.linear.outputs
    with asm.function(vectors=True):
        _copy_rows(asm, runs.linear.depth, rows)
        asm("movs r0, #0", f"vidup.u32 {_ROW_OFFSETS}, r0, #1")
        asm.move("r0", outputs)
        asm(f"vmul.i32 {_ROW_OFFSETS}, {_ROW_OFFSETS}, r0", f"add {_END}, {_OUTPUT}, r0")
        asm.move("r0", requantiser.zero_point)
        asm(f"vdup.32 {_ZERO_POINT}, r0")
        if rows < 4:
            asm(f"movs r0, #{rows}", "vctp.32 r0")
        top = asm.place(asm.label())
        _run(asm, runs, rows)
        _finish(asm, requantiser, rows)
        asm(f"cmp {_OUTPUT}, {_END}", f"bne {top}")
    return asm


def cost(runs: RunLengths, requantiser: Requantiser, _unrolling: int, rows: int) -> float:
    """The instructions of one call."""
    finish = Assembly(Isa.HELIUM)
    _finish(finish, requantiser, rows)
    vectors = np.sum(-(-runs.counts // runs.lanes))
    output = 8 + rows + len(finish.lines())
    return float(20 + rows * (5 + 3 * runs.linear.depth / 16) + vectors * (4 + 2 * rows) + output * runs.linear.outputs)


def _copy_rows(asm: Assembly, depth: int, rows: int) -> None:
    source, target, size = "r0", "r7", "r12"
    asm.move(size, depth)
    asm(f"mov {target}, {_ROWS[0]}")
    for row in range(rows):
        if row:
            asm.add(source, source, depth - aligned(depth))
            asm(f"mov {_ROWS[row]}, {target}")
        asm(f"dlstp.8 lr, {size}")
        top = asm.place(asm.label())
        asm(f"vldrb.8 q0, [{source}], #16", f"vstrb.8 q0, [{target}], #16", f"letp lr, {top}")


def _run(asm: Assembly, runs: RunLengths, rows: int) -> None:
    """Tail predication switches off the lanes beyond the count, for the weights as well as for the distances."""
    bits, shift = 8 * runs.block, runs.block // 2
    gather = "vldrw.u32" if runs.block == 4 else "vldrh.u16"
    top, end = asm.label(), asm.label()
    asm(
        f"ldr {_TOTALS[0]}, [{_STREAM}]",
        f"{'ldrb' if runs.count_bytes == 1 else 'ldrh'} lr, [{_STREAM}, #4]",
        f"vmov.i32 {_POSITIONS}, #0",
        f"add {_DISTANCES}, {_STREAM}, #{4 + runs.count_bytes}",
        f"add {_VALUES}, {_DISTANCES}, lr",
        f"add {_STREAM}, {_VALUES}, lr, lsl #{shift}",
        *(f"mov {total}, {_TOTALS[0]}" for total in _TOTALS[1:rows]),
        f"wlstp.{bits} lr, lr, {end}",
    )
    asm.place(top)
    asm(
        f"vldrb.u{bits} {_GATHERED[0]}, [{_DISTANCES}], #{runs.lanes}",
        f"vadd.i{bits} {_POSITIONS}, {_POSITIONS}, {_GATHERED[0]}",
        f"vldrb.8 {_WEIGHTS}, [{_VALUES}], #16",
    )
    for row in range(rows):
        gathered = _GATHERED[row % 2]
        asm(f"{gather} {gathered}, [{_ROWS[row]}, {_POSITIONS}, uxtw #{shift}]")
        asm(f"vmladava.s8 {_TOTALS[row]}, {gathered}, {_WEIGHTS}")
    asm(f"letp lr, {top}")
    asm.place(end)


def _finish(asm: Assembly, requantiser: Requantiser, rows: int) -> None:
    """Requantise one output of each row, a row to a lane."""
    sums, spare, words = "q0", "q1", (_DISTANCES, _VALUES)
    for lane in range(min(rows, 2)):
        pair = f"vmov {sums}[{lane + 2}], {sums}[{lane}], {_TOTALS[lane]}, {_TOTALS[lane + 2]}"
        asm(pair if lane + 2 < rows else f"vmov.32 {sums}[{lane}], {_TOTALS[lane]}")
    asm(*(f"ldr {word}, [{_STREAM}], #4" for word in words))
    if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
        asm(*(f"vdup.32 {vector}, {word}" for vector, word in zip(_GATHERED, words, strict=True)))
        words = _GATHERED
    rescale(asm, requantiser, [sums], *words, spare)
    offset_and_clamp(asm, requantiser, [sums], _ZERO_POINT, spare)
    address = f"{sums}, [{_OUTPUT}, {_ROW_OFFSETS}]"
    asm(*([f"vstrb.32 {address}"] if rows == 4 else ["vpst", f"vstrbt.32 {address}"]), f"add {_OUTPUT}, {_OUTPUT}, #1")
