"""Depthwise convolution in Helium assembly, on a plane of int8.

A call lays the channel's taps out in scratch as their cells lie in the plane, so that one VMLADAV takes all the taps
that a vector of cells meets. The sums follow in the scratch, in the output's order, and are requantised by eights.
"""

import dataclasses
import itertools
from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.helium.requantisation import needs_spare, rescale
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up

from . import weights as record
from .filter import Filter
from .helium_gather import helium_gather, then_advance
from .helium_sums import CELLS, IMAGE, NEXT_SUM, SCRATCH, SUMS, SumWriter, Vectors, Walk, in_image
from .plane import Plane
from .weights import Records

_RECORD, _Y = "r1", "r7"
_BLOCK_POSITIONS = 320  # beyond this, more scratch for sums gains under 1%
_UNROLLED_COPIES = 8  # of a line's taps
_MOST_UNUSED = 256  # cells beyond the plane that a square reaches, for a kernel of fewer than four lines
_HALFWORD = 2**16


def run_filters(plane: Plane, records: Records, core: Core) -> Iterator[Filter]:
    """Vectors are runs of 16 cells. A tile's positions share loads if they are a line, or a vector, apart."""
    cells, (rows, columns) = tuple(plane.tap_cells.ravel().tolist()), _walks(plane)
    plain, shared = Vectors(cells, 1), Vectors(cells, 2)
    orders = [(rows, columns), (columns, rows)]
    for one, (count, step, _) in orders[:]:
        if one.positions == 1 and len(plain.leads(0)) > 1 and 16 % step == 0 and count * step > 32:
            orders.append((Walk(16 // step, step, 1), Walk(ceil_div(count * step, 16), 16, 16 // step)))
    for outer, inner in (order for order in orders if order[1].positions > 1 or order is orders[0]):
        shares = inner.cell_step == 1 and len(shared.tap_leads(1)) <= min(2 * len(plain.leads(0)), 7)
        for tile in sorted({min(tile, inner.positions) for tile in (len(SUMS), 2)}):
            yield from _filter(plane, records, core, shared if shares else plain, outer, inner, tile)


def square_filters(plane: Plane, records: Records, core: Core) -> Iterator[Filter]:
    """Vectors are aligned words of four lines, gathered, so that one or two hold all the cells of a small kernel."""
    outer, inner = _walks(plane)[:: -1 if plane.transposed else 1]
    lines, vectors = len(plane.tap_cells), Vectors(tuple(plane.tap_cells[0].tolist()), 4, plane.tap_steps[0])
    if not 2 <= lines <= 4 or plane.minor.sweep.span > 4 or (4 - lines) * vectors.line_step > _MOST_UNUSED:
        return
    if len(vectors.tap_leads(inner.cell_step)) <= len(vectors.registers) and inner.positions == plane.positions[1]:
        tile = inner.positions if inner.positions <= len(SUMS) else 4
        yield from _filter(plane, records, core, vectors, outer, inner, tile)


def _walks(plane: Plane) -> tuple[Walk, Walk]:
    """Over the rows and the columns of a block of consecutive outputs. A call costs about as much as 12 positions."""
    order = -1 if plane.transposed else 1
    (height, width), (row_step, step) = plane.positions[::order], plane.position_steps[::order]
    choices = range(1, min(height, _BLOCK_POSITIONS // width) + 1)
    rows = min(choices, key=lambda rows: ceil_div(height, rows) * (rows * width + 12), default=1)
    columns = ceil_div(width, ceil_div(width, _BLOCK_POSITIONS))
    return Walk(rows, row_step, columns), Walk(columns, step, 1)


def _filter(
    plane: Plane, records: Records, core: Core, vectors: Vectors, outer: Walk, inner: Walk, tile: int
) -> Iterator[Filter]:
    """None if a scatter's offsets would not fit 16 bits."""
    if 8 * records.linear.outputs > _HALFWORD:
        return
    asm, (rows, columns) = Assembly(Isa.HELIUM), (walk.positions for walk in _walks(plane))
    sums, unused_lines = SumWriter(asm, vectors, outer, inner, tile), (4 - len(plane.tap_cells)) * vectors.line_step
    reach = int(plane.tap_cells.max()) + max(unused_lines, record.BLOCK_TAPS * records.block_tap_step)
    sums_at = round_up(IMAGE + reach + 17, 4)
    last_vector = 7 if needs_spare(records.requantiser) else max(4, int(sums.registers[: len(sums.leads)][-1][1:]))
    with asm.function():
        asm(f"vpush {{d8-d{2 * last_vector + 1}}}", f"mov {CELLS}, r0", f"mov {_Y}, r2")
        (_lay_out_blocks if records.is_sparse else _lay_out_taps)(asm, plane, records)
        asm.add(NEXT_SUM, SCRATCH, sums_at)
        sums.write()
        asm.add(NEXT_SUM, SCRATCH, sums_at)
        _requantise(asm, records, rows * columns)
        asm(f"vpop {{d8-d{2 * last_vector + 1}}}")
    gather, gather_stalls = helium_gather(plane)
    extra = outer.positions * inner.positions - rows * columns  # positions beyond the block
    yield Filter(
        f"VMLADAV, {tile} at a time" + ", in squares" * bool(vectors.line_step),
        plane,
        records,
        (columns, rows) if plane.transposed else (rows, columns),
        asm,
        gather,
        scratch_words=sums_at // 4 + round_up(rows * columns + extra, 8),
        overrun=16 + unused_lines + extra * outer.cell_step,
        zeroed_words=sums_at // 4 - 1,
        untimed=Cost(sums.stalls, 0, core),
        gather_untimed=Cost(gather_stalls, 0, core),
    )


def _lay_out_taps(asm: Assembly, plane: Plane, _records: Records) -> None:
    """Neighbouring taps go four at a time. A line's last word may spill zeros onto a later line's cells."""
    (lines, taps), (line_step, step) = plane.tap_cells.shape, plane.tap_steps
    size, suffix = (4, "") if step == 1 else (1, "b")
    turns, rest = divmod(taps, size * _UNROLLED_COPIES) if taps > size * _UNROLLED_COPIES else (0, taps)
    spares = itertools.cycle(("r4", "r6", "r8"))

    def copy(count: int, cell_advance: int) -> None:
        starts = range(0, count, size)
        for tap, spare in zip(starts, spares, strict=False):
            then_advance(asm, f"ldr{suffix} {spare}", "r0", min(count - tap, size))
            if count - tap < size:
                asm(f"bfc {spare}, #{8 * (count - tap)}, #{32 - 8 * (count - tap)}")
            then_advance(
                asm, f"str{suffix} {spare}", "r2", size * step if tap < starts[-1] else cell_advance - tap * step
            )
        asm.add("r2", "r2", 0 if count else cell_advance)

    def line() -> None:
        if turns:
            with asm.loop("lr", turns):
                copy(size * _UNROLLED_COPIES, size * _UNROLLED_COPIES * step)
        copy(rest, line_step - (taps - rest) * step)

    with asm.streaming():
        asm(f"add r0, {_RECORD}, #{record.TAPS}", f"add r2, {SCRATCH}, #{IMAGE}")
        asm.repeat_step("r11", lines, max(_UNROLLED_COPIES // ceil_div(taps, size), 1), line)


def _lay_out_blocks(asm: Assembly, plane: Plane, records: Records) -> None:
    end = asm.label()
    asm("vmov.i8 q0, #0")
    for start in Vectors(tuple(plane.tap_cells.ravel().tolist()), 1).leads(0):
        asm(f"vstrb.8 q0, {in_image(asm, start)}")
    asm(f"ldrb r2, [{_RECORD}, #{record.BLOCK_COUNT}]", f"add r0, {_RECORD}, #{record.BLOCKS}")
    asm(f"add r4, {SCRATCH}, #{IMAGE}", f"wls lr, r2, {end}")
    with asm.countdown("lr", records.mean_blocks):
        asm(f"ldrb r2, [r0], #{record.BLOCK_BYTES}", "add r4, r4, r2")
        for tap, byte in enumerate(record.TAP_BYTES):
            asm(f"ldrb r2, [r0, #{byte - record.BLOCK_BYTES}]", f"strb r2, [r4, #{tap * records.block_tap_step}]")
    asm.place(end)


def _requantise(asm: Assembly, records: Records, count: int) -> None:
    """A turn of the loop narrows and stores eight results while it rescales the next, to keep all pipes busy."""
    requantiser, y_step = records.requantiser, records.linear.outputs
    bias, first, zero_point, results, offsets, second = "r4", "r6", "r8", "q2", "q3", "q4"
    asm(f"ldr {bias}, [{_RECORD}, #{record.BIAS}]", f"ldr {first}, [{_RECORD}, #{record.WORDS}]")
    asm(f"ldr r10, [{_RECORD}, #{record.WORDS + 4}]", f"ldr {zero_point}, [{SCRATCH}]", f"vdup.32 {second}, r10")
    # The first four results go to the bottom halves of the words, and the others to the top.
    asm("movs r0, #0", f"vidup.u32 {offsets}, r0, #1")
    for mnemonic, value in (("vmul", y_step * 0x10001), ("vadd", 4 * y_step << 16)):
        asm.move("r2", value)
        asm(f"{mnemonic}.i32 {offsets}, {offsets}, r2")
    if requantiser.clamps:
        for vector, limit in (("q6", requantiser.low), ("q7", requantiser.high)):
            asm(f"vmov.i16 {vector}, #{limit}" if limit >= 0 else f"vmvn.i16 {vector}, #{~limit}")

    any_zero_point = dataclasses.replace(requantiser, zero_point=1)  # or a zero would be left out of the code

    def start() -> None:
        for total in ("q0", "q1"):
            asm(f"vldrw.u32 {total}, [{NEXT_SUM}], #16", f"vadd.i32 {total}, {total}, {bias}")
            rescale(asm, any_zero_point, [total], (first, second), "q5", zero_point)

    def narrow() -> None:
        asm(f"vqmovnb.s32 {results}, q0", f"vqmovnt.s32 {results}, q1")
        if requantiser.clamps:
            asm(f"vmax.s16 {results}, {results}, q6", f"vmin.s16 {results}, {results}, q7")
        else:
            asm(f"vqmovnb.s16 {results}, {results}")

    turns, last = divmod(count - 1, 8)
    start()
    if turns:
        with asm.streaming(), asm.loop("lr", turns):
            narrow()
            start()
            asm(f"vstrb.16 {results}, [{_Y}, {offsets}]")
            asm.add(_Y, _Y, 8 * y_step)
    narrow()
    if last < 7:
        asm.move("r0", sum(3 << 4 * (index % 4) + 2 * (index // 4) for index in range(last + 1)))
        asm("vmsr p0, r0", "vpst")
    asm(f"vstrb{'t' * (last < 7)}.16 {results}, [{_Y}, {offsets}]")
