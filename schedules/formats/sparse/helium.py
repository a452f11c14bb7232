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

from .run_length import HEADER_BYTES, RunLengths

_TOTALS, _ROWS = ("r0", "r4", "r6", "r8"), ("r3", "r5", "r9", "r11")  # VMLADAV needs an even register
_VALUES, _OUTPUT, _WORDS, _DISTANCES, _EXCESS = "r1", "r2", "r10", "r7", "r12"  # a widening load needs r0 to r7
_POSITIONS, _WEIGHTS, _GATHERED, _ROW_OFFSETS, _ZERO_POINT = "q0", "q1", ("q2", "q3"), "q4", "q5"
_SPARE = "q1"


def assembly(runs: RunLengths, requantiser: Requantiser, _unrolling: int, rows: int) -> Assembly:
    """(x, packed, y, scratch)."""
    asm = Assembly(Isa.HELIUM)
    with asm.function(vectors=rows > 1):
        _copy_rows(asm, runs.linear.depth, rows)
        asm(f"ldrd r0, {_DISTANCES}, [{_VALUES}]", f"add {_DISTANCES}, {_DISTANCES}, {_VALUES}")
        asm(f"vdup.32 {_ZERO_POINT}, r0" if rows > 1 else f"mov {_ROWS[1]}, r0")
        asm.add(_WORDS, _VALUES, HEADER_BYTES)
        asm.add(_VALUES, _VALUES, runs.outputs_at)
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
    """Each output starts while the one before is being finished. The loop ends at the count of zero."""
    totals, sums = _TOTALS[:rows], "q6"
    asm("movs r0, #0", f"vidup.u32 {_ROW_OFFSETS}, r0, #1")
    asm.move("r0", runs.linear.outputs)
    asm(f"vmul.i32 {_ROW_OFFSETS}, {_ROW_OFFSETS}, r0")
    if rows < 4:
        asm(f"movs r0, #{rows}", "vctp.32 r0")
    _start(asm, runs, totals)
    top, end, words = asm.place(asm.label()), asm.label(), (_EXCESS, "lr")
    with asm.repeated(runs.linear.outputs), asm.streaming():
        _run(asm, runs, totals, end)
        _fill_lanes(asm, sums, rows)
        asm(f"ldrd {', '.join(words)}, [{_WORDS}], #8")
        if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
            asm(*(f"vdup.32 {vector}, {word}" for vector, word in zip(_GATHERED, words, strict=True)))
            words = _GATHERED
        rescale(asm, requantiser, [sums], words, _SPARE, _ZERO_POINT)
        clamp(asm, requantiser, [sums], _SPARE)
        address = f"{sums}, [{_OUTPUT}, {_ROW_OFFSETS}]"
        asm(*([f"vstrb.32 {address}"] if rows == 4 else ["vpst", f"vstrbt.32 {address}"]))
        _start(asm, runs, totals)
        asm(f"add {_OUTPUT}, {_OUTPUT}, #1", f"b {top}")
    asm.place(end)


def _lone_row(asm: Assembly, runs: RunLengths, requantiser: Requantiser) -> None:
    (_, zero_point, counter, _), sums = _ROWS, _POSITIONS
    words, (whole, rest) = register_list(_GATHERED), divmod(runs.linear.outputs, 4)

    def results(count: int) -> None:
        for total in _TOTALS[:count]:
            _start(asm, runs, [total])
            _run(asm, runs, [total])
        _fill_lanes(asm, sums, count)
        asm(f"vld20.32 {words}, [{_WORDS}]", f"vld21.32 {words}, [{_WORDS}]!")
        rescale(asm, requantiser, [sums], _GATHERED, _SPARE, zero_point)
        clamp(asm, requantiser, [sums], _SPARE)

    if whole:
        with asm.loop(counter, whole):
            results(4)
            asm(f"vstrb.32 {sums}, [{_OUTPUT}], #4")
    if rest:
        results(rest)
        asm(f"movs r0, #{rest}", "vctp.32 r0", "vpst", f"vstrbt.32 {sums}, [{_OUTPUT}]")


def _start(asm: Assembly, runs: RunLengths, totals: Sequence[str]) -> None:
    """An output's count, bias and first positions, and the lanes that its last vector will leave empty."""
    asm(
        f"{'ldrb' if runs.count_bytes == 1 else 'ldrh'} lr, [{_DISTANCES}], #{runs.count_bytes}",
        f"ldr {totals[0]}, [{_VALUES}], #4",
        f"vldrb.u{8 * runs.block} {_POSITIONS}, [{_DISTANCES}]",
        f"rsb {_EXCESS}, lr, #0",
        f"and {_EXCESS}, {_EXCESS}, #{runs.lanes - 1}",
        *(f"mov {total}, {totals[0]}" for total in totals[1:]),
    )


def _run(asm: Assembly, runs: RunLengths, totals: Sequence[str], if_none: str | None = None) -> None:
    """One output of each row. Tail predication switches off the lanes beyond the count.

    A gather waits for its offsets, so each turn makes those of the next.
    """
    bits, shift = 8 * runs.block, runs.block // 2
    gather = "vldrw.u32" if runs.block == 4 else "vldrh.u16"
    gathered = [_GATHERED[index % 2] for index in range(len(totals) + 1)]
    loads = [f"{gather} {gathered[n]}, [{_ROWS[n]}, {_POSITIONS}, uxtw #{shift}]" for n in range(len(totals))]
    loads.append(f"vldrb.u{bits} {gathered[-1]}, [{_DISTANCES}, #{runs.lanes}]!")
    asm(f"wlstp.{bits} lr, lr, {if_none}" if if_none else f"dlstp.{bits} lr, lr")
    top = asm.place(asm.label())
    with asm.repeated(np.mean(ceil_div(runs.counts, runs.lanes))):
        asm(f"vldrb.8 {_WEIGHTS}, [{_VALUES}], #16", loads[0])
        for total, vector, load in zip(totals, gathered, loads[1:], strict=False):
            asm(load, f"vmladava.s8 {total}, {vector}, {_WEIGHTS}")
        asm(f"vadd.i{bits} {_POSITIONS}, {_POSITIONS}, {gathered[-1]}", f"letp lr, {top}")
    asm(f"sub {_DISTANCES}, {_DISTANCES}, {_EXCESS}", *[f"bic {_EXCESS}, {_EXCESS}, #1"] * runs.pads_values)
    asm(f"sub {_VALUES}, {_VALUES}, {_EXCESS}, lsl #{shift}")


def _fill_lanes(asm: Assembly, sums: str, count: int) -> None:
    for lane in range(min(count, 2)):
        pair = f"vmov {sums}[{lane + 2}], {sums}[{lane}], {_TOTALS[lane]}, {_TOTALS[lane + 2]}"
        asm(pair if lane + 2 < count else f"vmov.32 {sums}[{lane}], {_TOTALS[lane]}")
