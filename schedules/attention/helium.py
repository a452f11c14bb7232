"""Attention with VMLADAV, on tiles of two queries by four keys or four columns."""

from functools import partial

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import kernels as portable
from .assembly import Frame, microkernel
from .helium_values import LANES, SUMS, mix_kernel, record_size, weigh_kernel
from .kernels import EMPTY_ROW, Geometry
from .mask import MASKED
from .variant import AttentionKernels, Variant, Workload

_LONGEST_UNROLL = 16  # vectors of depth


def variant(geometry: Geometry) -> Variant:
    def kernels(work: Workload) -> AttentionKernels:
        products, slots = partial(_products, geometry, work), ("listed", "keys", "stride", "key_sums", "out", "end")
        return AttentionKernels(
            microkernel(
                "attention_products", portable.products(geometry), Isa.HELIUM, products, *slots, "packed", "position"
            ),
            exponentials_kernel(geometry, work),
            weigh_kernel(geometry, work),
            mix_kernel(geometry, work),
        )

    vectors = ceil_div(geometry.depth, LANES)
    scratch = max(2 * geometry.padded_keys + LANES * vectors, 2 * geometry.depth)  # the latter for the twin
    return Variant(
        "helium", kernels, scratch, record_size(geometry), LANES, transposes=True, sums_keys=True, key_loads=vectors
    )


def exponentials_kernel(geometry: Geometry, work: Workload) -> Microkernel:
    write = partial(_exponentials, geometry, work)
    return microkernel("attention_exponentials", portable.exponentials(geometry), Isa.HELIUM, write)


def _products(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    """The scratch holds -zero_point * sum(key) for each listed key, as int32, and then the two queries, a vector of
    each in turn, padded with zeros. P0 keeps the lanes of a last, partial vector throughout.
    """
    whole, tail = divmod(geometry.depth, LANES)
    vectors = whole + bool(tail)
    if tail:
        asm(f"movs r4, #{tail}", "vctp.8 r4")
    frame.load(r4="scratch", r5="count", r6="logits")
    asm.add("r9", "r4", 4 * geometry.padded_keys)
    asm.move("r7", geometry.key_stride)
    asm("lsl r8, r5, #1")
    frame.store(r4="key_sums", r6="out", r7="stride", r8="end", r9="packed")
    store = ["vstrb.8 q0, [r9], #16", "vstrb.8 q1, [r9], #16"]
    if whole:
        with asm.loop("lr", whole):
            asm("vldrb.8 q0, [r0], #16", "vldrb.8 q1, [r1], #16", *store)
    if tail:
        asm("vpstt", "vldrbt.8 q0, [r0]", "vldrbt.8 q1, [r1]", *store)
    _sum_keys(geometry, work, asm, frame)

    # VMLADAV adds only to even registers, which leaves the odd ones for addresses.
    pointers, packed, position = ("r1", "r3", "r5", "r7"), "r9", "r11"
    turns = whole // 4 if vectors > _LONGEST_UNROLL else 0
    resident = 0 if turns else vectors if vectors <= 3 else 2  # vectors of each query that stay in registers
    frame.load(r9="packed")
    asm(*(f"vldrb.8 q{2 + index}, [{packed}], #16" for index in range(2 * resident)))
    frame.store(r9="packed")

    def step(index: int) -> None:
        queries = (f"q{2 + 2 * index}", f"q{3 + 2 * index}") if index < resident else ("q6", "q7")
        for column, pointer in enumerate(pointers):
            key = f"q{column % 2}"
            asm(*(["vpst", f"vldrbt.8 {key}, [{pointer}]"] if index == whole else [f"vldrb.8 {key}, [{pointer}], #16"]))
            for query, sums in zip(queries, SUMS, strict=True):
                if column == 0 and index >= resident:
                    asm(f"vldrb.8 {query}, [{packed}], #16")
                asm(f"vmladava.s8 {sums[column]}, {query}, {key}")

    asm(f"mov {position}, #0 @ in the list, in bytes")
    tile = asm.place(asm.label())
    with asm.repeated(work.trips(4)):
        asm("ldm sp, {r0, r2, r4, r6} @ listed, keys, stride, key_sums", f"add r0, {position}")
        asm(*(f"ldrh {pointer}, [r0, #{2 * index}]" for index, pointer in enumerate(pointers)))
        asm(*(f"mla {pointer}, {pointer}, r4, r2" for pointer in pointers), f"add r9, r6, {position}, lsl #1")
        asm(*(f"ldm r9, {{{', '.join(sums)}}}" for sums in SUMS))
        if resident < vectors:
            frame.load(r9="packed")
        if turns:
            frame.store(r11="position")
            with asm.loop(position, turns):
                for index in range(4):
                    step(index)
            frame.load(r11="position")
        for index in range(4 * turns, vectors):
            step(index)
        if shift := geometry.product_shift:
            asm(*(f"{'lsl' if shift > 0 else 'asr'} {r}, {r}, #{abs(shift)}" for sums in SUMS for r in sums))
        asm(f"ldrd r1, r3, {frame['out']} @ out, end", f"add r1, r1, {position}, lsl #1")
        asm(f"stm r1, {{{', '.join(SUMS[0])}}}")
        asm.add("r1", "r1", 4 * geometry.logit_stride)
        asm(f"stm r1, {{{', '.join(SUMS[1])}}}", f"add {position}, #8", f"cmp {position}, r3", f"blo {tile}")


def _sum_keys(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    whole, tail = divmod(geometry.depth, LANES)
    total, key, keys, listed, key_sums, count, factor, stride = (f"r{index}" for index in range(8))
    done = asm.label()
    frame.load(r0="is_new", r6="zero_point")
    asm("cmp r0, #0", f"beq {done}")
    with asm.repeated(work.lists / work.pairs):
        asm(f"rsb {factor}, {factor}, #0", f"add {count}, #3", f"bic {count}, {count}, #3")
        with asm.countdown(count, 4 * work.block_trips(4)):
            asm(f"ldrh {key}, [{listed}], #2", f"mla {key}, {key}, {stride}, {keys}", f"movs {total}, #0")
            if whole:
                with asm.loop("lr", whole):
                    asm(f"vldrb.8 q0, [{key}], #16", f"vaddva.s8 {total}, q0")
            if tail:
                asm("vpst", f"vldrbt.8 q0, [{key}]", f"vaddva.s8 {total}, q0")
            asm(f"mul {total}, {total}, {factor}", f"str {total}, [{key_sums}], #4")
    asm.place(done)


def _exponentials(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    logits, turns, table, multiplier, greatest, cursor, total = "r0", "r1", "r2", "r3", "r4", "r5", "r6"
    left, bits, floor, fraction = geometry.exponent_shift, geometry.table_bits, "q2", "q3"
    asm.move("r7", MASKED)
    asm(f"add {cursor}, {logits}, {turns}, lsl #2", "vdup.32 q0, r7")
    asm(*(f"vstrw.32 q0, [{cursor}, #{16 * index}]" for index in range(4)))
    asm(f"add {turns}, #{LANES - 1}", f"lsr {turns}, {turns}, #4", f"mov {cursor}, {logits}", f"mov lr, {turns}")
    asm.move(greatest, EMPTY_ROW)
    with asm.countdown("lr", work.trips(LANES)):
        for _ in range(4):
            asm(f"vldrw.32 q0, [{cursor}], #16", f"vmaxv.s32 {greatest}, q0")
    asm(f"mov lr, {turns}", f"movs {total}, #0")
    for vector, value in ((floor, -31 << bits), (fraction, 2**bits - 1)):
        asm.move("r7", value)
        asm(f"vdup.32 {vector}, r7")
    asm(f"mov {cursor}, {logits}")
    with asm.countdown("lr", work.trips(LANES)), asm.streaming():  # no logit is loaded once it is replaced
        for _ in range(4):
            asm(f"vldrw.32 q0, [{cursor}], #16", f"vsub.i32 q0, q0, {greatest}")
            asm(*[f"vqshl.s32 q0, q0, #{left}"] * (left > 0))
            asm(f"vqrdmulh.s32 q0, q0, {multiplier}", f"vmax.s32 q0, q0, {floor}", f"vand q1, q0, {fraction}")
            asm(f"vshr.s32 q0, q0, #{bits}", f"vldrw.32 q4, [{table}, q1, uxtw #2]", "vshl.u32 q0, q4, q0")
            asm(f"vstrw.32 q0, [{logits}], #16", f"vaddva.u32 {total}, q0")
    frame.load(r0="total")
    asm(f"str {total}, [r0]")
