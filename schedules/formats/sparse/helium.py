"""Block-sparse weights against a few rows: a gather lines each row's activations up with 16 stored weights.

Each lane holds a block. The rows are copied to scratch first, since a gather needs its blocks aligned.
A vector of sums holds one output of four rows, or four outputs of a lone row.
"""

from collections.abc import Sequence

import numpy as np

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, Rounding
from tvm_tiny.schedules.helium.requantisation import clamp, rescale
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.kernel.footprint import aligned
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .run_length import RunLengths

TILES = (4, 2, 1)
UNROLLINGS = (1,)

_TOTALS, _ROWS = ("r0", "r4", "r6", "r8"), ("r3", "r5", "r9", "r11")  # VMLADAV needs an even register
_STREAM, _OUTPUT, _WORDS, _DISTANCES, _VALUES = "r1", "r2", "r10", "r7", "r12"  # a widening load needs r0 to r7
_POSITIONS, _WEIGHTS, _GATHERED, _ROW_OFFSETS, _ZERO_POINT = "q0", "q1", ("q2", "q3"), "q4", "q5"
_SUMS, _SPARE = "q0", "q1"


def scratch_bytes(runs: RunLengths, rows: int) -> int:
    return rows * aligned(runs.linear.depth)


def assembly(runs: RunLengths, requantiser: Requantiser, _unrolling: int, rows: int) -> Assembly:
    """(x, packed, y, scratch)."""
    asm = Assembly(Isa.HELIUM)
    with asm.function(vectors=rows > 1):
        _copy_rows(asm, runs.linear.depth, rows)
        asm(f"mov {_WORDS}, {_STREAM}")
        asm.add(_STREAM, _STREAM, runs.table_bytes)
        if rows > 1:
            _several_rows(asm, runs, requantiser, rows)
        else:
            _lone_row(asm, runs, requantiser)
    return asm


def _copy_rows(asm: Assembly, depth: int, rows: int) -> None:
    source, target, size = "r0", "r7", "r12"
    asm.move(size, depth)
    asm(f"mov {target}, {_ROWS[0]}")
    for row in range(rows):
        if row:
            asm.add(source, source, depth - aligned(depth))
            asm(f"mov {_ROWS[row]}, {target}")
        with predicated(asm, size, 8, depth):
            asm(f"vldrb.8 q0, [{source}], #16", f"vstrb.8 q0, [{target}], #16")


def _several_rows(asm: Assembly, runs: RunLengths, requantiser: Requantiser, rows: int) -> None:
    """No register is left to count the outputs, so the loop ends at the count of zero that follows them."""
    asm("movs r0, #0", f"vidup.u32 {_ROW_OFFSETS}, r0, #1")
    asm.move("r0", runs.linear.outputs)
    asm(f"vmul.i32 {_ROW_OFFSETS}, {_ROW_OFFSETS}, r0")
    asm.move("r0", requantiser.zero_point)
    asm(f"vdup.32 {_ZERO_POINT}, r0")
    if rows < 4:
        asm(f"movs r0, #{rows}", "vctp.32 r0")
    top, end, words = asm.place(asm.label()), asm.label(), (_DISTANCES, _VALUES)
    with asm.repeated(runs.linear.outputs):
        _run(asm, runs, _TOTALS[:rows], end)
        _fill_lanes(asm, rows)
        asm.load_next(_WORDS, words)
        if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
            asm(*(f"vdup.32 {vector}, {word}" for vector, word in zip(_GATHERED, words, strict=True)))
            words = _GATHERED
        rescale(asm, requantiser, [_SUMS], words, _SPARE, _ZERO_POINT)
        clamp(asm, requantiser, [_SUMS], _SPARE)
        address = f"{_SUMS}, [{_OUTPUT}, {_ROW_OFFSETS}]"
        asm(*([f"vstrb.32 {address}"] if rows == 4 else ["vpst", f"vstrbt.32 {address}"]))
        asm(f"add {_OUTPUT}, {_OUTPUT}, #1", f"b {top}")
    asm.place(end)


def _lone_row(asm: Assembly, runs: RunLengths, requantiser: Requantiser) -> None:
    _, zero_point, counter, _ = _ROWS
    words, (whole, rest) = register_list(_GATHERED), divmod(runs.linear.outputs, 4)

    def results(count: int) -> None:
        for total in _TOTALS[:count]:
            _run(asm, runs, [total])
        _fill_lanes(asm, count)
        asm(f"vld20.32 {words}, [{_WORDS}]", f"vld21.32 {words}, [{_WORDS}]!")
        rescale(asm, requantiser, [_SUMS], _GATHERED, _SPARE, zero_point)
        clamp(asm, requantiser, [_SUMS], _SPARE)

    asm.move(zero_point, requantiser.zero_point)
    if whole:
        with asm.loop(counter, whole):
            results(4)
            asm(f"vstrb.32 {_SUMS}, [{_OUTPUT}], #4")
    if rest:
        results(rest)
        asm(f"movs r0, #{rest}", "vctp.32 r0", "vpst", f"vstrbt.32 {_SUMS}, [{_OUTPUT}]")


def _run(asm: Assembly, runs: RunLengths, totals: Sequence[str], if_none: str | None = None) -> None:
    """One output of each row. Tail predication switches off the lanes beyond the count, for weights and distances."""
    bits, shift = 8 * runs.block, runs.block // 2
    gather = "vldrw.u32" if runs.block == 4 else "vldrh.u16"
    asm(
        f"ldr {totals[0]}, [{_STREAM}]",
        f"{'ldrb' if runs.count_bytes == 1 else 'ldrh'} lr, [{_STREAM}, #4]",
        f"vmov.i32 {_POSITIONS}, #0",
        f"add {_DISTANCES}, {_STREAM}, #{4 + runs.count_bytes}",
        f"add {_VALUES}, {_DISTANCES}, lr",
        f"add {_STREAM}, {_VALUES}, lr, lsl #{shift}",
        *(f"mov {total}, {totals[0]}" for total in totals[1:]),
        f"wlstp.{bits} lr, lr, {if_none}" if if_none else f"dlstp.{bits} lr, lr",
    )
    top = asm.place(asm.label())
    with asm.repeated(np.mean(ceil_div(runs.counts, runs.lanes))):
        asm(
            f"vldrb.u{bits} {_GATHERED[0]}, [{_DISTANCES}], #{runs.lanes}",
            f"vadd.i{bits} {_POSITIONS}, {_POSITIONS}, {_GATHERED[0]}",
            f"vldrb.8 {_WEIGHTS}, [{_VALUES}], #16",
        )
        for row, total in enumerate(totals):
            gathered = _GATHERED[row % 2]
            asm(f"{gather} {gathered}, [{_ROWS[row]}, {_POSITIONS}, uxtw #{shift}]")
            asm(f"vmladava.s8 {total}, {gathered}, {_WEIGHTS}")
        asm(f"letp lr, {top}")


def _fill_lanes(asm: Assembly, count: int) -> None:
    for lane in range(min(count, 2)):
        pair = f"vmov {_SUMS}[{lane + 2}], {_SUMS}[{lane}], {_TOTALS[lane]}, {_TOTALS[lane + 2]}"
        asm(pair if lane + 2 < count else f"vmov.32 {_SUMS}[{lane}], {_TOTALS[lane]}")
