"""Queries times keys without SIMD, two exact products from each multiplication.

A word holds an element of both queries, -upper - (lower << 16), so keys need no preparation. Two of its products with
a key's bytes add up to at least -2^15 and less than 2^15 in each half, even if all are -128. With 2^15 added the bottom
half borrows nothing. So the top halves sum to the lower query's product, and what the words sum to gives the upper's.
"""

from functools import partial

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly, split_steps
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import kernels as portable
from .assembly import Frame, microkernel
from .kernels import Geometry
from .variant import Workload

_COPIES = 12  # of the code for two elements
_POINTERS, _PACKED, _INDEX, _BIAS = ("r0", "r1"), "r2", "r3", "lr"
_SUMS = (("r8", "r9"), ("r10", "r11"))  # for each key: of the words, and of their top halves


def products_kernel(isa: Isa, geometry: Geometry, work: Workload) -> Microkernel:
    """The scratch holds -zero_point * sum(key) for each listed key, as int32, and then the queries' words."""
    write = partial(_products, geometry, work)
    return microkernel("attention_products", portable.products(geometry), isa, write, "packed", "stop", "end")


def _products(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    ahead, unrolling, trips = split_steps(geometry.depth // 2, _COPIES)
    frame.load(r2="scratch", r4="count")
    asm("lsls r4, r4, #1", "adds r4, r3, r4")
    asm.add(_PACKED, _PACKED, 4 * geometry.padded_keys, "r5")
    frame.store(r2="packed", r4="end")
    asm.add("r4", _PACKED, 8 * (geometry.depth // 2), "r5")
    frame.store(r4="stop")
    asm("movs r3, #0")
    with asm.loop("r7", geometry.depth):
        asm("ldrsb r4, [r0, r3]", "ldrsb r5, [r1, r3]", "adds r3, #1", "lsls r5, r5, #16", "adds r4, r4, r5")
        asm("rsbs r4, r4, #0", f"stm {_PACKED}!, {{r4}}")
    _sum_keys(geometry, work, asm, frame)
    asm.move("r4", 2**15)
    asm(f"mov {_BIAS}, r4")

    tile = asm.place(asm.label())
    with asm.repeated(work.trips(2)):
        frame.load(r4="listed", r5="keys", r2="packed")
        asm.move("r6", geometry.key_stride)
        asm(*(f"ldrh {pointer}, [r4, #{2 * index}]" for index, pointer in enumerate(_POINTERS)))
        for pointer in _POINTERS:
            asm(f"muls {pointer}, r6", f"adds {pointer}, {pointer}, r5")
        asm.move("r4", -ceil_div(geometry.depth, 2) * 2**15)
        asm(f"movs {_INDEX}, #0")
        for words, tops in _SUMS:
            asm(f"mov {words}, r4", f"mov {tops}, {_INDEX}")
        _steps(asm, 2 * ahead, bool(trips) or geometry.depth % 2 > 0)
        if trips:
            top = asm.place(asm.label())
            with asm.repeated(trips):
                _steps(asm, 2 * unrolling, True)
                frame.load(r4="stop")
                asm(f"cmp {_PACKED}, r4")
                asm.branch_back("ne", top)
        _steps(asm, geometry.depth % 2, False)
        _store_logits(geometry, asm, frame)
        frame.load(r4="listed", r5="end")
        asm("adds r4, #4", f"str r4, {frame['listed']}", "cmp r4, r5")
        asm.branch_back("lo", tile)


def _steps(asm: Assembly, elements: int, moves_on: bool) -> None:
    for first in range(0, elements, 2):
        (_baseline_step if asm.isa is Isa.THUMB1 else _step)(asm, first, min(elements - first, 2))
    if moves_on and asm.isa is not Isa.THUMB1:
        for pointer, size in (*((each, 1) for each in _POINTERS), (_PACKED, 4)):
            asm.add(pointer, pointer, size * elements)


def _step(asm: Assembly, first: int, size: int) -> None:
    queries, keys = ("r4", "r5")[:size], (("r3", "r6")[:size], ("r7", "r12")[:size])
    asm(*(f"ldr {query}, [{_PACKED}, #{4 * k}]" for k, query in enumerate(queries, first)))
    for pointer, elements in zip(_POINTERS, keys, strict=True):
        asm(*(f"ldrsb {element}, [{pointer}, #{k}]" for k, element in enumerate(elements, first)))
    for (words, tops), elements in zip(_SUMS, keys, strict=True):
        word = elements[0]
        for element, query, addend in zip(elements, queries, (_BIAS, word), strict=False):
            asm(f"mla {word}, {element}, {query}, {addend}")
        asm(f"add {words}, {word}", f"add {tops}, {tops}, {word}, asr #16")


def _baseline_step(asm: Assembly, _: int, size: int) -> None:
    products = tuple(zip(("r6", "r7"), _POINTERS, strict=True))
    asm.load_next(_PACKED, ["r4", "r5"]) if size == 2 else asm(f"ldr r4, [{_PACKED}]")
    for word, pointer in products:
        asm(f"ldrsb {word}, [{pointer}, {_INDEX}]", f"muls {word}, r4")
    if size == 2:
        asm(f"adds {_INDEX}, #1")
        for word, pointer in products:
            asm(f"ldrsb r4, [{pointer}, {_INDEX}]", "muls r4, r5", f"adds {word}, {word}, r4")
        asm(f"adds {_INDEX}, #1")
    for (word, _pointer), (words, tops) in zip(products, _SUMS, strict=True):
        asm(f"add {word}, {_BIAS}", f"add {words}, {word}", f"asrs {word}, {word}, #16", f"add {tops}, {word}")


def _store_logits(geometry: Geometry, asm: Assembly, frame: Frame) -> None:
    uppers, lowers, shift = ("r2", "r3"), ("r4", "r5"), geometry.product_shift
    frame.load(r0="logits", r1="scratch")
    asm("ldm r1!, {r4, r5}")
    frame.store(r1="scratch")
    for upper, lower, (words, tops) in zip(uppers, lowers, _SUMS, strict=True):
        asm(f"mov r6, {tops}", f"mov r7, {words}", f"lsls {upper}, r6, #16", f"subs {upper}, {upper}, r7")
        asm(f"adds {upper}, {upper}, {lower}", f"subs {lower}, {lower}, r6")
    if shift:
        asm(*(f"{'lsls' if shift > 0 else 'asrs'} {r}, {r}, #{abs(shift)}" for r in uppers + lowers))
    asm.add("r1", "r0", 4 * geometry.logit_stride, "r6")
    asm("stm r0!, {r2, r3}", "stm r1!, {r4, r5}")
    frame.store(r0="logits")


def _sum_keys(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    total, key, listed, key_sums, factor, count, done = "r0", "r1", "r2", "r3", "r4", "r5", asm.label()
    frame.load(r0="is_new")
    asm("cmp r0, #0", f"beq {done}")
    with asm.repeated(work.lists / work.pairs):
        frame.load(r2="listed", r3="scratch", r4="zero_point", r5="count")
        with asm.countdown(count, work.block_trips(1)):
            asm.move("r6", geometry.key_stride)
            frame.load(r7="keys")
            asm(f"ldrh {key}, [{listed}]", f"adds {listed}, #2", f"muls {key}, r6", f"adds {key}, {key}, r7")
            asm(f"movs {total}, #0")
            asm.move("r7", geometry.depth - 1)
            top = asm.place(asm.label())
            copies = next(count for count in (4, 3, 2, 1) if geometry.depth % count == 0)
            with asm.repeated(geometry.depth // copies):
                asm(*[f"ldrsb r6, [{key}, r7]", f"subs {total}, {total}, r6", "subs r7, #1"] * copies, f"bpl {top}")
            asm(f"muls {total}, {factor}", f"stm {key_sums}!, {{{total}}}")
    asm.place(done)
