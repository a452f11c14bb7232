"""The Helium body of bilinear resizing."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly

_Y, _DOWN, _ACROSS = "r1", "r2", "r3"
_PIXELS = ("r0", "r4", "r5", "r6")  # upper left, upper right, lower left, lower right
_WEIGHTS = ("r7", "r8", "r9", "r10")  # of each, in 2^-20


def blend_pixels(line_bytes: int, channels: int) -> Assembly:
    """(x, y, down, across)"""
    asm, step = Assembly(Isa.HELIUM), "r11"
    upper_left, upper_right, lower_left, lower_right = _WEIGHTS

    def neighbour(pixel: str, start: str, weight: str) -> None:
        asm(f"cmp {weight}, #0", f"add {pixel}, {start}, {step}", f"csel {pixel}, {pixel}, {start}, ne")

    with asm.function():
        asm.move(step, line_bytes)
        neighbour(_PIXELS[2], _PIXELS[0], _DOWN)
        asm.move(step, channels)
        neighbour(_PIXELS[1], _PIXELS[0], _ACROSS)
        neighbour(_PIXELS[3], _PIXELS[2], _ACROSS)
        asm(f"mul {lower_right}, {_DOWN}, {_ACROSS}", f"rsb {lower_left}, {lower_right}, {_DOWN}, lsl #10")
        asm(f"rsb {upper_right}, {lower_right}, {_ACROSS}, lsl #10", f"rsb {upper_left}, {_DOWN}, #1024")
        asm(f"rsb {upper_left}, {upper_right}, {upper_left}, lsl #10")
        with predicated(asm, step, 32, channels):
            for pixel, weight in zip(_PIXELS, _WEIGHTS, strict=True):
                asm(f"vldrb.s32 q1, [{pixel}], #4", f"{'vmul' if pixel == _PIXELS[0] else 'vmla'}.s32 q0, q1, {weight}")
            asm("vshr.s32 q1, q0, #31", "vadd.i32 q0, q0, q1 @ ties away from zero", "vrshr.s32 q0, q0, #20")
            asm(f"vstrb.32 q0, [{_Y}], #4")
    return asm
