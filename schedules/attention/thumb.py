"""Attention without SIMD. The bodies are in Armv6-M's instructions, except where Armv7-M has faster ones."""

from functools import partial

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.thumb.requantisation import multiply_by_halves

from . import kernels as portable
from .assembly import PANEL, Frame, microkernel
from .kernels import EMPTY_ROW, Geometry
from .thumb_products import products_kernel
from .variant import AttentionKernels, Variant, Workload

_SPARE, _LOWER, _UPPER = "r2", "r4", "r5"  # what a high multiply takes, with r3 and r10


def variant(isa: Isa, geometry: Geometry) -> Variant:
    def kernels(work: Workload) -> AttentionKernels:
        mix = partial(_mix, geometry, work)
        return AttentionKernels(
            products_kernel(isa, geometry, work),
            exponentials_kernel(isa, geometry, work),
            microkernel("attention_weigh", portable.weigh(), isa, partial(_weigh, work)),
            microkernel("attention_mix", portable.mix(geometry), isa, mix, "end", "column"),
        )

    scratch, panels = 2 * (geometry.padded_keys + geometry.depth), ceil_div(geometry.width, PANEL)
    return Variant(isa.value, kernels, scratch, geometry.padded_keys, sums_keys=True, value_loads=panels)


def exponentials_kernel(isa: Isa, geometry: Geometry, work: Workload) -> Microkernel:
    write = partial(_exponentials, geometry, work)
    return microkernel("attention_exponentials", portable.exponentials(geometry), isa, write)


def _keep_multiplier(asm: Assembly, source: str) -> None:
    if asm.isa is Isa.THUMB1:
        asm(f"lsrs {_UPPER}, {source}, #16", f"uxth {source}, {source}", f"mov r10, {source}")
    else:
        asm(f"lsls {_UPPER}, {source}, #1")


def _high_multiply(asm: Assembly, value: str) -> None:
    if asm.isa is Isa.THUMB1:
        asm(f"mov {_LOWER}, r10")
        multiply_by_halves(asm, value, (_SPARE, "r3", _LOWER, _UPPER))
    else:
        asm(f"smull {_SPARE}, {value}, {value}, {_UPPER}", f"add {value}, {value}, {_SPARE}, lsr #31")


def _unless(asm: Assembly, condition: str, *rare: str) -> None:
    beyond = asm.label()
    asm(f"b{condition} {beyond}")
    with asm.repeated(0):
        asm(*rare)
    asm.place(beyond)


def _exponentials(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    cursor, logit, table, greatest, total, end, least = "r0", "r1", "r6", "r7", "r9", "r11", "r12"
    left, bits = geometry.exponent_shift, geometry.table_bits
    asm("lsls r1, r1, #2", f"adds r2, {cursor}, r1", f"mov {end}, r2", "subs r1, #4")
    _keep_multiplier(asm, "r3")
    asm.move(greatest, EMPTY_ROW)
    top, found = asm.place(asm.label()), asm.label()
    with asm.repeated(work.trips(1)):
        asm(f"ldr r2, [{cursor}, r1]", f"cmp r2, {greatest}", f"bgt {found}")
        resume = asm.place(asm.label())
        asm("subs r1, #4", f"bpl {top}")
    frame.load(r6="table")
    asm("movs r2, #0", f"mov {total}, r2")
    if left and asm.isa is Isa.THUMB1:
        asm.move("r2", -(2 ** (31 - left)))
        asm(f"mov {least}, r2")
    top, done = asm.place(asm.label()), asm.label()
    with asm.repeated(work.trips(1)):
        asm(f"ldr {logit}, [{cursor}]", f"subs {logit}, {logit}, {greatest}")
        if left and asm.isa is Isa.THUMB1:
            asm(f"cmp {logit}, {least}")
            _unless(asm, "ge", f"mov {logit}, {least}")
        elif left:
            asm(f"ssat {logit}, #{32 - left}, {logit}")
        asm(*[f"lsls {logit}, {logit}, #{left}"] * bool(left))
        _high_multiply(asm, logit)
        asm(f"lsls r3, {logit}, #{32 - bits}", f"lsrs r3, r3, #{30 - bits}", f"asrs r2, {logit}, #{bits}")
        asm("rsbs r2, r2, #0", f"ldr {logit}, [{table}, r3]")
        if asm.isa is Isa.THUMB1:
            asm("cmp r2, #31")
            _unless(asm, "ls", "movs r2, #31")
        else:
            asm("usat r2, #5, r2")
        asm(f"lsrs {logit}, r2", f"add {total}, {logit}", f"stm {cursor}!, {{{logit}}}", f"cmp {cursor}, {end}")
        asm(f"bne {top}")
    frame.load(r0="total")
    asm(f"mov r1, {total}", "str r1, [r0]", f"b {done}")
    asm.place(found)
    with asm.repeated(work.mean(int.bit_length) * 0.7):  # as often as a random order sets a record
        asm(f"movs {greatest}, r2", f"b {resume}")
    asm.place(done)


def write_weights(asm: Assembly, keys: float, count: str, multiplier: str, record: str) -> None:
    """For the exponentials at r0. The operands are in r1 to r3, and the weights' sum is left in r7."""
    cursor, weight, out, total, end = "r0", "r1", "r6", "r7", "r11"
    asm(
        f"lsls r7, {count}, #2",
        f"adds r7, {cursor}, r7",
        f"mov {end}, r7",
        f"movs {out}, {record}",
        f"movs {total}, #0",
    )
    _keep_multiplier(asm, multiplier)
    top = asm.place(asm.label())
    with asm.repeated(keys):
        asm(f"ldm {cursor}!, {{{weight}}}")
        _high_multiply(asm, weight)
        asm(f"strh {weight}, [{out}]", f"adds {out}, #2", f"adds {total}, {total}, {weight}")
        asm(f"cmp {cursor}, {end}", f"bne {top}")


def _weigh(work: Workload, asm: Assembly, frame: Frame) -> None:
    write_weights(asm, work.trips(1), "r1", "r2", "r3")
    frame.load(r0="offset", r1="zero_point")
    asm("muls r1, r7", "rsbs r1, r1, #0", "str r1, [r0]")


def _mix(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Two queries by a few columns, with whole weights. The last tile overlaps the one before it."""
    is_baseline, unroll = asm.isa is Isa.THUMB1, 4 if geometry.keys > 16 else 2
    columns, stream, column = 3 if is_baseline else PANEL, "r0", "r1"
    # Armv6-M can add to a high register, though not multiply there.
    held = ["r8", "r9", "r10", "r11", "r12", "lr", "r6", "r7"][: 2 * columns]
    sums = held[:columns], held[columns:]

    def step(index: int) -> None:
        if is_baseline:
            asm(f"ldm {stream}!, {{r2, r3}}", "lsrs r4, r3, #16", "uxth r3, r3")
        else:
            asm(f"ldr r2, [{stream}, #{8 * index}]", f"ldrh r3, [{stream}, #{8 * index + 4}]")
            asm(f"ldrh r4, [{stream}, #{8 * index + 6}]", f"ldr r2, [r2, {column}]")
        for c, (above, below) in enumerate(zip(*sums, strict=True)):
            if is_baseline:
                asm(*["adds r2, #1"] * (c > 0), f"ldrsb r5, [r2, {column}]", "movs r6, r5", "muls r5, r3")
                asm(f"add {above}, r5", "muls r6, r4", f"add {below}, r6")
            else:
                asm(f"sbfx r5, r2, #{8 * c}, #8", f"mla {above}, r5, r3, {above}", f"mla {below}, r5, r4, {below}")

    next_rows = asm.place(asm.label())
    with asm.repeated(work.pairs / len(work.blocks)):
        _list_weights(geometry, work, unroll, asm, frame)
        asm(f"movs {column}, #0")
        next_tile, tile_done = asm.place(asm.label()), asm.label()
        with asm.repeated(ceil_div(geometry.width, columns)):
            frame.store(r1="column")
            frame.load(r2="factors", r0="scratch", **({"r7": "end"} if is_baseline else {}))
            for row, totals in enumerate(sums):
                asm(f"ldr r3, [r2, #{8 * row}]", *(f"mov {total}, r3" for total in totals))
            top = asm.place(asm.label())
            with asm.repeated(work.trips(unroll)):
                for index in range(unroll):
                    step(index)
                if not is_baseline:
                    asm(f"ldr r5, {frame['end']}", f"adds {stream}, #{8 * unroll}")
                asm(f"cmp {stream}, {'r7' if is_baseline else 'r5'}")
                asm.branch_back("lo", top)
            _store_tile(geometry, sums, tile_done, asm, frame)
            asm.place(tile_done)
            frame.load(r3="column")
            asm.move("r2", geometry.width - columns)
            asm(f"adds {column}, r3, #{columns}", f"cmp {column}, r2")
            _unless(asm, "le", f"movs {column}, r2")
            asm("cmp r3, r2")
            asm.branch_back("ne", next_tile)
        for slot, step_bytes in (
            ("records", 4 * geometry.padded_keys),
            ("factors", 16),
            ("y", 2 * geometry.output_stride),
        ):
            frame.load(r0=slot)
            asm.add("r0", "r0", step_bytes, "r1")
            frame.store(r0=slot)
        asm(f"ldr r0, {frame['rows']}", "subs r0, #2", f"str r0, {frame['rows']}")
        asm.branch_back("gt", next_rows)


def _list_weights(geometry: Geometry, work: Workload, unroll: int, asm: Assembly, frame: Frame) -> None:
    """For each key, the scratch gets the address of its values and both weights. Keys of no weight fill a last trip."""
    upper, lower, listed, stream, address, stride, values, count = "r0", "r1", "r2", "r3", "r4", "r8", "r9", "r7"
    frame.load(r0="records", r2="listed", r3="scratch", r4="values", r7="count")
    asm.add(lower, upper, 2 * geometry.padded_keys, "r5")
    asm.move("r5", geometry.value_stride)
    asm(f"mov {stride}, r5", f"mov {values}, r4")
    with asm.countdown(count, work.trips(1)):
        asm(
            f"ldrh {address}, [{listed}]",
            f"ldrh r5, [{upper}]",
            f"ldrh r6, [{lower}]",
            "lsls r6, r6, #16",
            "orrs r5, r6",
        )
        asm(f"mov r6, {stride}", f"muls {address}, r6", f"add {address}, {values}", f"stm {stream}!, {{r4, r5}}")
        asm(*(f"adds {pointer}, #2" for pointer in (listed, upper, lower)))
    frame.store(r3="end")
    asm("movs r5, #0", *[f"stm {stream}!, {{r4, r5}}"] * (unroll - 1))


def _store_tile(geometry: Geometry, sums: tuple[list[str], ...], done: str, asm: Assembly, frame: Frame) -> None:
    out, is_baseline = "r0", asm.isa is Isa.THUMB1
    value, zero_point = "r1", "r7" if is_baseline else "r4"
    frame.load(r2="y", **{zero_point: "zero_point"})
    asm(f"adds {out}, r2, r1")
    if is_baseline:  # the multiplier takes r10
        asm("mov r6, r10")
    for row, totals in enumerate(sums):
        if row:
            frame.load(r2="rows")
            asm.add(out, out, geometry.output_stride, "r3")
            asm("cmp r2, #1", f"beq {done}")
        frame.load(r2="factors")
        asm(f"ldr r2, [r2, #{8 * row + 4}]")
        _keep_multiplier(asm, "r2")
        for c, total in enumerate(totals):
            if is_baseline:
                asm(f"mov {value}, {'r6' if total == 'r10' else total}")
                _high_multiply(asm, value)
                asm(f"adds {value}, {value}, {zero_point}", f"sxtb r2, {value}", f"cmp r2, {value}")
                _unless(asm, "eq", f"asrs {value}, {value}, #31", "movs r2, #127", f"eors {value}, r2")
            else:
                _high_multiply(asm, total)
                asm(f"add {total}, {zero_point}", f"ssat {value}, #8, {total}")
            asm(f"strb {value}, [{out}, #{c}]")
