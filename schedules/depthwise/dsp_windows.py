"""The DSP body of `depthwise.windows`: a word of each pixel against a word of weights."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.kernel.assembly import Assembly

from .window import RECORD, Window, X, Y

GROUP = 4

_SUMS, _PIXELS, _WEIGHTS, _EVEN_PIXELS, _EVEN_WEIGHTS = ("r4", "r5", "r6", "r7"), "r8", "r9", "r10", "r11"
_MAX_ADVANCE = 255


def assembly(window: Window) -> Assembly:
    """(x, records, y)"""
    asm = Assembly(Isa.DSP)

    def take_tap() -> None:
        advance = window.tap_step if window.tap_step <= _MAX_ADVANCE else 0
        asm(f"ldr {_PIXELS}, [{X}]" + (f", #{advance}" if advance else ""), f"ldr {_WEIGHTS}, [{RECORD}], #4")
        asm.add(X, X, window.tap_step - advance)
        for even, word in ((_EVEN_PIXELS, _PIXELS), (_EVEN_WEIGHTS, _WEIGHTS)):
            asm(f"sxtb16 {even}, {word}", f"sxtb16 {word}, {word}, ror #8")
        for channel, total in enumerate(_SUMS):
            pixels, weights = (_PIXELS, _WEIGHTS) if channel % 2 else (_EVEN_PIXELS, _EVEN_WEIGHTS)
            asm(f"smla{'bb' if channel < 2 else 'tt'} {total}, {pixels}, {weights}, {total}")

    def finish() -> None:
        first, second, zero_point = _PIXELS, _WEIGHTS, _EVEN_PIXELS
        asm.move(zero_point, window.requantiser.zero_point)
        for total in _SUMS:
            asm.load_next(RECORD, [first, second])
            requantise(asm, window.requantiser, total, first, second, zero_point)
            asm(f"strb {total}, [{Y}], #1")

    with asm.function():
        window.walk(asm, lambda: asm.load_next(RECORD, _SUMS), take_tap, finish)
    return asm
