"""Gathers four columns of the listed values with Helium: for each sixteen keys, a vector a column, with 128 added."""

from collections.abc import Callable

from tvm_tiny.schedules.kernel.assembly import Assembly

from .assembly import PANEL, Frame
from .kernels import Geometry
from .variant import Workload

LANES = 16
_COLUMNS, _LISTED, _PANEL, _STRIDE, _SIGN = ("r0", "r1", "r2", "r3"), "r4", "r5", "r6", "q7"


def transpose_panel(geometry: Geometry, work: Workload, asm: Assembly, frame: Frame) -> None:
    """For the column in r0. It gathers with 16-bit offsets where they reach every key."""
    frame.load(r1="values", r4="listed", r5="panel", lr="turns")
    asm("add r0, r1", *(f"add r{index}, r0, #{index}" for index in range(1, PANEL)), "add lr, lr, #1")
    asm.move(_STRIDE, geometry.value_stride)
    asm(f"vmov.i8 {_SIGN}, #128")
    is_near, trips = 0 <= (geometry.keys - 1) * geometry.value_stride < 2**16, work.block_trips(LANES)
    if not is_near:
        with asm.countdown("lr", trips), asm.streaming():
            _gather_far(asm)
        return

    def loop(gather: Callable[[Assembly], None]) -> None:
        with asm.countdown("lr", trips), asm.streaming():
            gather(asm)
            _load_offsets(asm)  # the next trip's, for which the list has room after the last

    _load_offsets(asm)
    if geometry.value_stride % 2:
        loop(_gather_bytes)
        return
    even, done = asm.label(), asm.label()
    asm("tst r0, #1", f"beq {even}")
    with asm.repeated(0):  # a gather of halfwords must be aligned
        loop(_gather_bytes)
        asm(f"b {done}")
    asm.place(even)
    loop(_gather_halfwords)
    asm.place(done)


def _load_offsets(asm: Assembly) -> None:
    """Those of the even keys in q0, and of the odd ones in q1."""
    asm(f"vld20.16 {{q0, q1}}, [{_LISTED}]", f"vld21.16 {{q0, q1}}, [{_LISTED}]!")
    asm(f"vmul.i16 q0, q0, {_STRIDE}", f"vmul.i16 q1, q1, {_STRIDE}")


def _store(asm: Assembly, vector: str) -> None:
    asm(f"veor {vector}, {vector}, {_SIGN}", f"vstrb.8 {vector}, [{_PANEL}], #16")


def _gather_halfwords(asm: Assembly) -> None:
    for column, (even, odd) in zip(_COLUMNS[::2], (("q2", "q3"), ("q5", "q6")), strict=True):
        asm(f"vldrh.u16 {even}, [{column}, q0]", f"vldrh.u16 {odd}, [{column}, q1]", f"vmov q4, {even}")
        asm(f"vsli.16 {even}, {odd}, #8", f"vsri.16 {odd}, q4, #8")
        _store(asm, even)
        _store(asm, odd)


def _gather_bytes(asm: Assembly) -> None:
    for column, (even, odd) in zip(_COLUMNS, 2 * (("q2", "q3"), ("q5", "q6")), strict=True):
        asm(f"vldrb.u16 {even}, [{column}, q0]", f"vldrb.u16 {odd}, [{column}, q1]", f"vsli.16 {even}, {odd}, #8")
        _store(asm, even)


def _gather_far(asm: Assembly) -> None:
    for index in range(4):
        asm(f"vldrh.u32 q{index}, [{_LISTED}], #8", f"vmul.i32 q{index}, q{index}, {_STRIDE}")
    for column in _COLUMNS:
        for index in range(4):
            asm(f"vldrb.u32 q4, [{column}, q{index}]", f"veor q4, q4, {_SIGN}", f"vstrb.32 q4, [{_PANEL}], #4")
