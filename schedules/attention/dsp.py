"""Attention with SMLAD, whose 16-bit operands take the weights whole."""

from functools import partial

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import kernels as portable
from .assembly import PANEL, Frame, microkernel, to_next_panel
from .kernels import EMPTY_ROW, Geometry
from .mask import MASKED
from .variant import AttentionKernels, Variant, Workload

_GREATEST_OFFSET = 4095


def supports(geometry: Geometry) -> bool:
    return 2 * geometry.padded_keys <= _GREATEST_OFFSET


def variant(geometry: Geometry, unroll: int, loads_ahead: bool) -> Variant:
    """`unroll` is the steps in each hot loop: 2, 4 or 8. A core that loads beside a multiplication `loads_ahead`."""

    def kernels(work: Workload) -> AttentionKernels:
        products, mix = partial(_products, geometry, unroll, work), partial(_mix, geometry, unroll, loads_ahead, work)
        slots = ("out", "packed", "end", "stop"), ("end", "column", "row_factors", "out", "rows_left")
        return AttentionKernels(
            microkernel("attention_products", portable.products(geometry), Isa.DSP, products, *slots[0]),
            exponentials_kernel(geometry, work),
            microkernel("attention_weigh", portable.weigh(), Isa.DSP, partial(_weigh, unroll, work)),
            microkernel("attention_mix", portable.mix(geometry), Isa.DSP, mix, *slots[1]),
        )

    return Variant(
        f"dsp x{unroll}", kernels, 2 * geometry.depth, geometry.padded_keys, transposes=True,
        key_loads=geometry.depth // 4, value_loads=ceil_div(geometry.width, PANEL),
    )  # fmt: skip


def exponentials_kernel(geometry: Geometry, work: Workload) -> Microkernel:
    write = partial(_exponentials, geometry, work)
    return microkernel("attention_exponentials", portable.exponentials(geometry), Isa.DSP, write)


def _products(geometry: Geometry, unroll: int, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Two queries by two keys. For four elements of depth, the scratch holds pairs of int16: the even elements of
    the upper query, then of the lower, then their odd ones. An element of the tail is one pair (upper, lower).
    """
    words, tail = divmod(geometry.depth, 4)
    upper, lower, packed, negated, zero_point = "r0", "r1", "lr", "r8", "r9"
    frame.load(lr="scratch", r9="zero_point", r2="count", r4="logits")
    asm("add r2, r3, r2, lsl #1", f"rsb {negated}, {zero_point}, #0", f"pkhbt {negated}, {negated}, {negated}, lsl #16")
    frame.store(lr="packed", r2="end", r4="out")
    if words:
        with asm.loop("r10", words):
            asm(f"ldr r6, [{upper}], #4", f"ldr r7, [{lower}], #4")
            asm(f"sxtab16 r4, {negated}, r6", f"sxtab16 r5, {negated}, r7")
            asm(f"sxtab16 r6, {negated}, r6, ror #8", f"sxtab16 r7, {negated}, r7, ror #8")
            asm(f"stm {packed}!, {{r4-r7}}")
    for index in range(tail):
        asm(f"ldrsb r4, [{upper}, #{index}]", f"ldrsb r5, [{lower}, #{index}]", "pkhbt r4, r4, r5, lsl #16")
        asm(f"sadd16 r4, r4, {negated}", f"str r4, [{packed}, #{4 * index}]")

    sums, key_words, pointers, widened = (("r0", "r2"), ("r1", "r3")), ("r8", "r9"), ("r11", "r12"), "r10"

    def step() -> None:
        asm(*(f"ldr {word}, [{pointer}], #4" for word, pointer in zip(key_words, pointers, strict=True)))
        asm(f"ldm {packed}!, {{r4-r7}}")
        for word, (above, below) in zip(key_words, sums, strict=True):
            asm(f"sxtb16 {widened}, {word}", f"sxtb16 {word}, {word}, ror #8")
            asm(f"smlad {above}, r4, {widened}, {above}", f"smlad {below}, r5, {widened}, {below}")
            asm(f"smlad {above}, r6, {word}, {above}", f"smlad {below}, r7, {word}, {below}")

    turns = words // unroll if words >= 2 * unroll else 0
    if turns:
        frame.load(r4="packed")
        asm.add("r4", "r4", 16 * turns * unroll)
        frame.store(r4="stop")
    cursor, keys = "r4", "r5"
    frame.load(r4="listed")
    tile = asm.place(asm.label())
    with asm.repeated(work.trips(2)):
        frame.load(r5="keys", lr="packed")
        asm(*(f"ldrh {pointer}, [{cursor}], #2" for pointer in pointers))
        frame.store(r4="listed")
        asm.move("r6", geometry.key_stride)
        asm(*(f"mla {pointer}, {pointer}, r6, {keys}" for pointer in pointers), *(f"movs r{i}, #0" for i in range(4)))
        if turns:
            top = asm.place(asm.label())
            with asm.repeated(turns):
                for _ in range(unroll):
                    step()
                frame.load(r4="stop")
                asm(f"cmp {packed}, r4", f"bne {top}")
        for _ in range(words - turns * unroll):
            step()
        for index in range(tail):
            asm(f"ldr r4, [{packed}, #{4 * index}]")
            asm(*(f"ldrsb {word}, [{pointer}, #{index}]" for word, pointer in zip(key_words, pointers, strict=True)))
            for word, (above, below) in zip(key_words, sums, strict=True):
                asm(f"smlabb {above}, r4, {word}, {above}", f"smlatb {below}, r4, {word}, {below}")
        if shift := geometry.product_shift:
            asm(*(f"{'lsl' if shift > 0 else 'asr'} r{i}, r{i}, #{abs(shift)}" for i in range(4)))
        frame.load(r4="listed", r6="out", r7="end")
        asm.add("r8", "r6", 4 * geometry.logit_stride)
        asm("str r2, [r8]", "str r3, [r8, #4]", "str r1, [r6, #4]", "str r0, [r6], #8")
        frame.store(r6="out")
        asm(f"cmp {cursor}, r7", f"blo {tile}")


def _exponentials(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    cursor, end, table, multiplier, greatest, total, scrap, zero = "r0", "r1", "r2", "r3", "r8", "r9", "r10", "r11"
    left, bits, group = geometry.exponent_shift, geometry.table_bits, ["r4", "r5", "r6", "r7"]
    asm(f"add {end}, {cursor}, {end}, lsl #2", f"add {multiplier}, {multiplier}, {multiplier}")
    asm.move(scrap, MASKED)
    asm(*(f"str {scrap}, [{end}, #{4 * index}]" for index in range(3)))
    asm.move(greatest, EMPTY_ROW)
    top = asm.place(asm.label())
    with asm.repeated(work.trips(4)):
        asm(f"ldm {cursor}!, {{r4-r7}}")
        for logit in group:
            asm(f"cmp {logit}, {greatest}", "it gt", f"movgt {greatest}, {logit}")
        asm(f"cmp {cursor}, {end}", f"blo {top}")
    asm(f"mov {total}, #0", f"mov {zero}, #0")
    frame.load(r0="logits")
    top = asm.place(asm.label())
    with asm.repeated(work.trips(4)):
        asm(*(f"ldr {logit}, [{cursor}, #{4 * index}]" for index, logit in enumerate(group)))
        for logit in group:
            asm(f"sub {logit}, {logit}, {greatest}")
            if left:
                asm(f"ssat {logit}, #{32 - left}, {logit}", f"lsl {logit}, {logit}, #{left}")
            asm(f"smmulr {logit}, {logit}, {multiplier}", f"ssat {logit}, #{bits + 6}, {logit}")
            asm(f"and {scrap}, {logit}, #255" if bits == 8 else f"ubfx {scrap}, {logit}, #0, #{bits}")
            asm(f"ldr {scrap}, [{table}, {scrap}, lsl #2]")
            asm(f"sub {logit}, {zero}, {logit}, asr #{bits}", f"lsr {logit}, {scrap}, {logit}", f"add {total}, {logit}")
        asm(*(f"str {logit}, [{cursor}], #4" for logit in group), f"cmp {cursor}, {end}", f"blo {top}")
    frame.load(r0="total")
    asm(f"str {total}, [r0]")


def _weigh(unroll: int, work: Workload, asm: Assembly, frame: Frame) -> None:
    """The exponentials are zero up to a multiple of four, and the weights become so up to what `mix` reads."""
    cursor, count, multiplier, record, end, total, ones = "r0", "r1", "r2", "r3", "r8", "r9", "r10"
    asm(f"add {end}, {cursor}, {count}, lsl #2", f"add {multiplier}, {multiplier}, {multiplier}", f"mov {total}, #0")
    asm(f"sub {count}, {count}, #1", f"bic {count}, {count}, #{2 * unroll - 1}", f"add r4, {record}, {count}, lsl #1")
    asm(*(f"str {total}, [r4, #{4 * index}]" for index in range(2, unroll)))
    asm.move(ones, 0x10001)
    top = asm.place(asm.label())
    with asm.repeated(work.trips(4)):
        asm(f"ldm {cursor}!, {{r4-r7}}", *(f"smmulr r{i}, r{i}, {multiplier}" for i in range(4, 8)))
        for low, high in (("r4", "r5"), ("r6", "r7")):
            asm(f"pkhbt {low}, {low}, {high}, lsl #16", f"smlad {total}, {low}, {ones}, {total}")
            asm(f"str {low}, [{record}], #4")
        asm(f"cmp {cursor}, {end}", f"blo {top}")
    frame.load(r0="offset", r1="zero_point")
    asm(f"mul r1, r1, {total}", "rsb r1, r1, #0", "str r1, [r0]")


def _mix(geometry: Geometry, unroll: int, loads_ahead: bool, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Two queries by a panel of four columns. For two keys, the panel holds a pair of int16 for each column."""
    granule = 2 * unroll
    frame.load(r4="scratch")
    asm(f"add r3, r3, #{granule - 1}", f"bic r3, r3, #{granule - 1}", "add r3, r4, r3, lsl #3", "movs r0, #0")
    frame.store(r3="end")
    next_panel = asm.place(asm.label())
    with asm.repeated(ceil_div(geometry.width, PANEL)):
        frame.store(r0="column")
        _transpose_panel(geometry, granule, work, asm, frame)
        frame.load(r12="records", r0="factors", r1="y", r2="column", r3="rows")
        asm("add r1, r2")
        frame.store(r0="row_factors", r1="out", r3="rows_left")
        next_rows = asm.place(asm.label())
        with asm.repeated(work.pairs / len(work.blocks)):
            _sum_tile(geometry, unroll, loads_ahead and geometry.keys > 2 * granule, work, asm, frame)
            _store_tile(geometry, next_rows, asm, frame)
        to_next_panel(asm, frame, geometry.width, next_panel)


def _sum_tile(geometry: Geometry, unroll: int, loads_ahead: bool, work: Workload, asm: Assembly, frame: Frame) -> None:
    """Into r0 to r7. It moves r12 on to the next two records."""
    weights, panel, record_bytes = "r12", "lr", 2 * geometry.padded_keys
    frame.load(lr="scratch", r8="row_factors")
    asm("ldr r0, [r8]", "ldr r4, [r8, #8]", *(f"mov r{i}, r{i & 4}" for i in range(8) if i & 3))
    # Ahead of their trip, these read the room for more logits, and the lower record's start, but no further.
    ahead = [f"ldr r10, [{panel}], #4", f"ldr r8, [{weights}], #4"] * loads_ahead
    asm(*ahead)
    top = asm.place(asm.label())
    with asm.repeated(work.trips(2 * unroll)):
        for index in range(unroll):
            if loads_ahead and index == 0:
                asm(f"ldr r11, [{panel}], #4", f"ldr r9, [{weights}, #{record_bytes - 4}]")
            else:
                asm(
                    f"ldr r9, [{weights}, #{record_bytes}]", f"ldr r8, [{weights}], #4", f"ldrd r10, r11, [{panel}], #8"
                )
            for first in (0, 2):
                asm(*[f"ldrd r10, r11, [{panel}], #8"] * (first > 0))
                for column, pair in ((first, "r10"), (first + 1, "r11")):
                    asm(f"smlad r{column}, r8, {pair}, r{column}", f"smlad r{column + 4}, r9, {pair}, r{column + 4}")
        frame.load(r10="end")
        asm(f"cmp {panel}, r10", *ahead, f"bne {top}")
    frame.load(r9="scratch")
    asm(f"sub r8, {panel}, r9", f"sub {weights}, {weights}, r8, lsr #2")
    asm.add(weights, weights, 2 * record_bytes - 3 * loads_ahead)  # a word of weights, less a quarter of the panel's


def _store_tile(geometry: Geometry, next_rows: str, asm: Assembly, frame: Frame) -> None:
    factors, out, zero_point, multiplier, rows_left, done = "r8", "r9", "r10", "r11", "lr", asm.label()
    frame.load(r8="row_factors", r9="out", r10="zero_point", lr="rows_left")
    for row in range(2):
        asm(f"ldr {multiplier}, [{factors}, #{8 * row + 4}]", f"add {multiplier}, {multiplier}, {multiplier}")
        for column in range(PANEL):
            total = f"r{4 * row + column}"
            asm(f"smmlar {total}, {total}, {multiplier}, {zero_point}", f"ssat {total}, #8, {total}")
            asm(f"strb {total}, [{out}, #{column}]")
        asm.add(out, out, geometry.output_stride)
        asm(f"subs {rows_left}, {rows_left}, #1", *[f"beq {done}"] * (row == 0))
    asm(f"add {factors}, {factors}, #16")
    frame.store(r8="row_factors", r9="out", lr="rows_left")
    asm(f"bne {next_rows}")
    asm.place(done)


def _transpose_panel(geometry: Geometry, granule: int, work: Workload, asm: Assembly, frame: Frame) -> None:
    """For the column in r0. Each four keys are fetched while the last are still being widened."""
    values, listed, panel, end, stride = "r8", "r9", "r10", "r11", "r12"
    frame.load(r8="values", r9="listed", r10="scratch", r11="end")
    asm(f"add {values}, r0")
    asm.move(stride, geometry.value_stride)
    top = asm.place(asm.label())
    with asm.repeated(work.block_trips(granule)), asm.streaming():
        for _ in range(granule // 4):
            asm(f"ldm {listed}!, {{r4, r6}}")
            for pair, spare in (("r4", "r5"), ("r6", "r7")):
                if abs(geometry.value_stride) < 2**15:
                    asm(f"smultb {spare}, {pair}, {stride}", f"smulbb {pair}, {pair}, {stride}")
                else:
                    asm(f"lsr {spare}, {pair}, #16", f"uxth {pair}, {pair}")
                    asm(*(f"mul {r}, {r}, {stride}" for r in (pair, spare)))
            asm(*(f"ldr r{i}, [{values}, r{i}]" for i in range(4, 8)))
            for first, second in (("r4", "r5"), ("r6", "r7")):
                asm(f"pkhbt r1, {first}, {second}, lsl #16", f"pkhtb r3, {second}, {first}, asr #16")
                asm("sxtb16 r0, r1", "sxtb16 r1, r1, ror #8", "sxtb16 r2, r3", "sxtb16 r3, r3, ror #8")
                asm(*(f"str r{i}, [{panel}], #4" for i in range(4)))
        asm(f"cmp {panel}, {end}", f"bne {top}")
