"""The Helium body of `depthwise.windows`: one vector sums the even channels, and another the odd ones."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.requantisation import rescale
from tvm_tiny.schedules.kernel.assembly import Assembly

from .window import RECORD, Window, X, Y

GROUP = 8

_EVEN, _ODD, _PIXELS, _WEIGHTS, _PRODUCTS, _ZERO_POINT = "q4", "q5", "q0", "q1", "q2", "r4"
_WORDS = ("q0", "q1", "q2", "q3")  # the even channels' two, then the odd channels'
_MAX_ADVANCE = 127


def assembly(window: Window) -> Assembly:
    """(x, records, y)"""
    asm, requantiser = Assembly(Isa.HELIUM), window.requantiser

    def deal_words(vectors: tuple[str, ...]) -> None:
        for stage in range(len(vectors)):
            advance = "!" * (stage == len(vectors) - 1)
            asm(f"vld{len(vectors)}{stage}.32 {{{', '.join(vectors)}}}, [{RECORD}]{advance}")

    def take_tap() -> None:
        advance = window.tap_step if window.tap_step <= _MAX_ADVANCE else 0
        asm(f"vldrb.s16 {_PIXELS}, [{X}]" + (f", #{advance}" if advance else ""))
        asm.add(X, X, window.tap_step - advance)
        asm(f"vldrb.s16 {_WEIGHTS}, [{RECORD}], #8")
        for half, total in (("b", _EVEN), ("t", _ODD)):
            asm(f"vmull{half}.s16 {_PRODUCTS}, {_PIXELS}, {_WEIGHTS}", f"vadd.i32 {total}, {total}, {_PRODUCTS}")

    def finish() -> None:
        deal_words(_WORDS)
        for total, words in ((_EVEN, _WORDS[:2]), (_ODD, _WORDS[2:])):
            rescale(asm, requantiser, [total], words, words[0], _ZERO_POINT)
        asm(f"vqmovnb.s32 {_EVEN}, {_EVEN}", f"vqmovnt.s32 {_EVEN}, {_ODD}")
        if requantiser.clamps:
            for limit, mnemonic in ((requantiser.low, "vmax"), (requantiser.high, "vmin")):
                asm(f"vmov.i16 {_ODD}, #{limit}" if limit >= 0 else f"vmvn.i16 {_ODD}, #{~limit}")
                asm(f"{mnemonic}.s16 {_EVEN}, {_EVEN}, {_ODD}")
        else:
            asm(f"vqmovnb.s16 {_EVEN}, {_EVEN}")
        asm(f"vstrb.16 {_EVEN}, [{Y}], #8")

    with asm.function(vectors=True):
        asm.move(_ZERO_POINT, requantiser.zero_point)
        window.walk(asm, lambda: deal_words((_EVEN, _ODD)), take_tap, finish)
    return asm
