"""Weights times values with Helium, whose fast products take only bytes.

Few weights exceed a byte, since a row's add up to at most 2^15. So the low bytes take a dense product with a
transposed panel of the values, and each high byte that is not zero scales its row of values where that lies.
A query's record is its low bytes, one for each listed key, and then the sums for the high bytes, an int16 a column.
"""

from functools import cache, partial

from tvm import tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.fixed_point.requantisation import doubling_high_multiply
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up

from .assembly import PANEL, Frame, microkernel, to_next_panel
from .helium_panel import LANES, transpose_panel
from .kernels import ANY_SIZE, Geometry, normalised, wide
from .variant import Workload

SUMS = (("r0", "r2", "r4", "r6"), ("r8", "r10", "r12", "lr"))  # of a tile, by row and column
_RECORD, _OUT, _LEAST, _GREATEST = "r9", "r11", "q5", "q6"
_HIGH_LANES, _HIGH_VECTORS = 8, 4
_LARGE_SHARE = 0.02  # of the weights, that exceed a byte in a typical row


def record_size(geometry: Geometry) -> int:
    return geometry.padded_keys // 2 + round_up(geometry.width, _HIGH_LANES)


def weigh_kernel(geometry: Geometry, work: Workload) -> Microkernel:
    slots = [f"high_bytes_{index}" for index in range(4)]
    return microkernel(
        "attention_weigh", _weigh_definition(geometry), Isa.HELIUM, partial(_weigh, geometry, work), *slots
    )


def mix_kernel(geometry: Geometry, work: Workload) -> Microkernel:
    slots = [*(f"sum_{index}" for index in range(8)), "panel", "turns", "row_factors", "rows_left", "high", "column"]
    return microkernel("attention_mix", _mix_definition(geometry), Isa.HELIUM, partial(_mix, geometry, work), *slots)


@cache
def _weigh_definition(geometry: Geometry) -> tirx.PrimFunc:
    high = geometry.padded_keys // 2

    @T.prim_func
    def definition(
        scratch: T.Buffer(ANY_SIZE, "int32"),
        count: T.int32,
        multiplier: T.int32,
        record: T.Buffer(ANY_SIZE, "int16"),
        offset: T.Buffer(ANY_SIZE, "int32"),
        zero_point: T.int32,
        values: T.Buffer(ANY_SIZE, "int8"),
        listed: T.Buffer(ANY_SIZE, "uint16"),
    ) -> None:
        for i in range(high + geometry.width):
            record[i] = T.int16(0)
        offset[0] = 0
        for n in range(count):
            weight: T.int32 = doubling_high_multiply(scratch[n], multiplier)
            record[n >> 1] = T.Cast("int16", wide(record[n >> 1]) | (weight & 255) << 8 * (n & 1))
            offset[0] -= zero_point * weight + 128 * (weight & 255)  # the panel holds the values plus 128
            if weight > 255:
                for c in range(geometry.width):
                    value: T.int32 = wide(values[wide(listed[n]) * geometry.value_stride + c])
                    record[high + c] = T.Cast("int16", wide(record[high + c]) + (weight >> 8) * value)

    return definition


@cache
def _mix_definition(geometry: Geometry) -> tirx.PrimFunc:
    high, size = geometry.padded_keys // 2, record_size(geometry)

    @T.prim_func
    def definition(
        records: T.Buffer(ANY_SIZE, "int16"),
        factors: T.Buffer(ANY_SIZE, "int32"),
        rows: T.int32,
        count: T.int32,
        values: T.Buffer(ANY_SIZE, "int8"),
        listed: T.Buffer(ANY_SIZE, "uint16"),
        y: T.Buffer(ANY_SIZE, "int8"),
        zero_point: T.int32,
        scratch: T.Buffer(ANY_SIZE, "int32"),
    ) -> None:
        for row in range(rows):
            for c in range(geometry.width):
                total: T.int32 = 256 * wide(records[row * size + high + c])
                for n in range(count):
                    low: T.int32 = wide(records[row * size + (n >> 1)]) >> 8 * (n & 1) & 255
                    total += low * (wide(values[wide(listed[n]) * geometry.value_stride + c]) + 128)
                y[row * geometry.output_stride + c] = normalised(total, factors, row, zero_point)

    return definition


def _weigh(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Each high byte that is not zero leaves a pair of uint16 (key, byte) where the exponentials were."""
    cursor, pairs_end, multiplier, record, listed, lanes, low_total, high_total = (
        "r0", "r1", "r2", "r3", "r4", "r5", "r6", "r8",
    )  # fmt: skip
    frame.load(r4="listed")
    asm(f"add r1, #{LANES - 1}", "lsr lr, r1, #4", f"mov {pairs_end}, {cursor}")
    asm(f"movs {low_total}, #0", f"mov {high_total}, #0", "mov r11, #1")
    large_weights = _LARGE_SHARE * work.trips(1)
    with asm.countdown("lr", work.trips(LANES)):
        small = asm.label()
        asm(*(f"vld4{part}.32 {{q0, q1, q2, q3}}, [{cursor}]{'!' * (part == 3)}" for part in range(4)))
        asm(*(f"vqrdmulh.s32 q{index}, q{index}, {multiplier}" for index in range(4)))
        asm("vmovnt.i32 q0, q2 @ even keys", "vmovnt.i32 q1, q3 @ odd keys")
        asm("vshrnb.i16 q2, q0, #8", "vshrnt.i16 q2, q1, #8 @ high bytes", "vmovnt.i16 q0, q1 @ low bytes")
        asm(f"vstrb.8 q0, [{record}], #16", f"vaddva.u8 {low_total}, q0")
        asm("vcmp.i8 ne, q2, zr", f"vmrs {lanes}, p0", f"cbz {lanes}, {small}")
        with asm.repeated(large_weights / work.trips(LANES)):
            asm("vstrb.8 q2, [sp]", f"vaddva.u8 {high_total}, q2")
            large = asm.place(asm.label())
            asm(f"clz r7, {lanes}", "rsb r7, r7, #31", "ldrb r9, [sp, r7]", f"ldrh r10, [{listed}, r7, lsl #1]")
            asm(
                "orr r9, r10, r9, lsl #16",
                f"str r9, [{pairs_end}], #4",
                "lsl r9, r11, r7",
                f"bics {lanes}, {lanes}, r9",
            )
            asm(f"bne {large}")
        asm.place(small)
        asm(f"add {listed}, #32")
    frame.load(r0="offset", r2="zero_point")
    asm(f"add {high_total}, {low_total}, {high_total}, lsl #8", f"mul r2, r2, {high_total}")
    asm(f"add r2, r2, {low_total}, lsl #7", "rsb r2, r2, #0", "str r2, [r0]")

    pairs, values, stride, pair_count = "r4", "r5", "r6", "r1"
    frame.load(r3="record", r4="scratch", r5="values")
    asm.add(record, record, geometry.padded_keys)
    asm.move(stride, geometry.value_stride)
    asm(f"sub {pair_count}, {pairs_end}, {pairs}", f"lsr {pair_count}, {pair_count}, #2")

    def sum_columns(columns: int) -> None:
        whole, tail = divmod(columns, _HIGH_LANES)
        sums, done = [f"q{index}" for index in range(whole + bool(tail))], asm.label()
        if tail:
            asm(f"movs r0, #{tail}", "vctp.16 r0")
        asm(*(f"vmov.i32 {total}, #0" for total in sums), f"mov r0, {pairs}", f"wls lr, {pair_count}, {done}")
        with asm.countdown("lr", large_weights):
            asm("ldrh r2, [r0], #2", "ldrh r7, [r0], #2", f"mla r2, r2, {stride}, {values}")
            for index, total in enumerate(sums):
                source = f"q4, [r2, #{_HIGH_LANES * index}]"
                asm(*(["vpst", f"vldrbt.s16 {source}"] if index == whole else [f"vldrb.s16 {source}"]))
                asm(f"vmla.s16 {total}, q4, r7")
        asm.place(done)
        asm(*(f"vstrh.16 {total}, [{record}], #16" for total in sums), f"add {values}, #{columns}")

    groups, rest = divmod(geometry.width, _HIGH_LANES * _HIGH_VECTORS)
    if groups:
        with asm.loop("r8", groups):
            sum_columns(_HIGH_LANES * _HIGH_VECTORS)
    if rest:
        sum_columns(rest)


def _mix(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Two queries by a panel of four columns. For sixteen keys, the panel holds a vector for each column."""
    frame.load(r4="scratch")
    asm("sub r3, #1", "lsr r3, r3, #4", "movs r0, #0")
    frame.store(r4="panel", r3="turns")
    next_panel = asm.place(asm.label())
    with asm.repeated(ceil_div(geometry.width, PANEL)):
        frame.store(r0="column")
        transpose_panel(geometry, work, asm, frame)
        frame.load(r9="records", r0="factors", r11="y", r2="column", r3="rows")
        asm(f"vmvn.i32 {_LEAST}, #127", f"add {_OUT}, r2", "add r2, r2", f"vmov.i32 {_GREATEST}, #127")
        asm.add("r2", "r2", geometry.padded_keys)
        frame.store(r0="row_factors", r3="rows_left", r2="high")
        next_rows = asm.place(asm.label())
        with asm.repeated(work.pairs / len(work.blocks)):
            _sum_tile(geometry, work, asm, frame)
            _store_tile(geometry, next_rows, asm, frame)
        to_next_panel(asm, frame, geometry.width, next_panel)


def _sum_tile(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Each step ends by loading the next one's first operands: after the last, a record's sums and spare scratch."""
    weights, panel, turns = ("r1", "r3"), "r5", "r7"

    def step(mnemonic: str = "vmladava") -> None:
        for column in range(PANEL):
            asm(f"vldrb.8 q{3 - column % 2}, [{panel}], #16")
            for row, pointer in enumerate(weights):
                asm(f"{mnemonic}.u8 {SUMS[row][column]}, q{row}, q{2 + column % 2}")
                asm(*[f"vldrb.8 q{row}, [{pointer}], #16"] * (column == PANEL - 1))

    asm(f"ldrd {panel}, {turns}, {frame['panel']} @ panel, turns after the first", f"mov {weights[0]}, {_RECORD}")
    asm.add(weights[1], _RECORD, 2 * record_size(geometry))
    asm(f"vldrb.8 q2, [{panel}], #16", *(f"vldrb.8 q{row}, [{pointer}], #16" for row, pointer in enumerate(weights)))
    step("vmladav")
    for steps in (each for each in (1, 2, 4) if each * LANES < geometry.padded_keys):
        beyond, runs = asm.label(), work.mean(partial(_runs_of, steps))
        asm(*([f"lsrs {turns}, {turns}, #1", f"bcc {beyond}"] if steps < 4 else [f"beq {beyond}"]))
        with asm.repeated(runs) if steps < 4 else asm.countdown(turns, runs):
            for _ in range(steps):
                step()
        asm.place(beyond)


def _runs_of(steps: int, keys: int) -> int:
    """The two low bits of the count of further steps ask for one step and for two. The rest come in fours."""
    runs = (keys - 1) // LANES // steps
    return runs % 2 if steps < 4 else runs


def _store_tile(geometry: Geometry, next_rows: str, asm: Assembly, frame: Frame) -> None:
    factors, rows_left, high, zero_point, byte, done = "r0", "r2", "r4", "r6", "r8", asm.label()
    asm(f"stm sp, {{{', '.join(SUMS[0] + SUMS[1])}}}", f"ldrd {factors}, {rows_left}, {frame['row_factors']}")
    frame.load(r4="high", r6="zero_point")
    asm(f"mov {byte}, #256")
    for row in range(2):
        asm(f"vldrw.32 q0, [sp, #{16 * row}]", f"add r1, {_RECORD}, {high}", "vldrh.s32 q1, [r1]")
        asm(f"ldrd r3, r5, [{factors}], #8", f"vmla.s32 q0, q1, {byte}", "vadd.i32 q0, q0, r3")
        asm("vqrdmulh.s32 q0, q0, r5", f"vadd.i32 q0, q0, {zero_point}")
        asm(f"vmax.s32 q0, q0, {_LEAST}", f"vmin.s32 q0, q0, {_GREATEST}", f"mov r1, {_OUT}", "vstrb.32 q0, [r1]")
        asm.add(_OUT, _OUT, geometry.output_stride)
        asm.add(_RECORD, _RECORD, 2 * record_size(geometry))
        asm(f"subs {rows_left}, #1", *[f"beq {done}"] * (row == 0))
    asm(f"strd {factors}, {rows_left}, {frame['row_factors']}", f"bne {next_rows}")
    asm.place(done)
