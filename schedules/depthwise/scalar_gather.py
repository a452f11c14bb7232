"""Copies a channel into its plane, a pixel at a time."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.streaming import unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.thumb.baseline import Baseline

from .plane import Plane

_UNROLLED_PIXELS = 16


def scalar_gather(plane: Plane, isa: Isa) -> Assembly:
    if isa is Isa.THUMB1:
        return _baseline_gather(plane)
    asm, values = Assembly(isa), ("r3", "r4", "r5", "r6", "r7", "r12")
    length, step = plane.minor.copied, plane.minor.input_step
    store, size = ("strh", 2) if plane.dtype == "int16" else ("strb", 1)

    def copy(count: int, x_advance: int, cell_advance: int) -> None:
        moved = 0
        for start in range(0, count, len(values)):
            batch = list(zip(values, range(start, count), strict=False))
            for value, pixel in batch:
                if pixel * step - moved > 4095:
                    asm.add("r0", "r0", pixel * step - moved)
                    moved = pixel * step
                asm(f"ldrsb {value}, [r0, #{pixel * step - moved}]")
            asm(*(f"{store} {value}, [r1, #{size * pixel}]" for value, pixel in batch))
        asm.add("r0", "r0", x_advance - moved)
        asm.add("r1", "r1", size * cell_advance)

    asm("push {r4-r7, lr}")
    with asm.countdown("r2", plane.major.copied):
        if length <= _UNROLLED_PIXELS:
            copy(length, plane.major.input_step, plane.pitch)
        else:
            unrolled(asm, "lr", length, 2 * len(values), lambda count: copy(count, count * step, count))
            asm.add("r0", "r0", plane.major.input_step - length * step)
            asm.add("r1", "r1", size * (plane.pitch - length))
    asm("pop {r4-r7, pc}")
    return asm


def _baseline_gather(plane: Plane) -> Assembly:
    asm, length, step = Baseline(), plane.minor.copied, plane.minor.input_step
    turns, rest = divmod(length, _UNROLLED_PIXELS // 2) if length > _UNROLLED_PIXELS else (0, length)

    def copy(count: int) -> None:
        for pixel in range(count):
            asm("ldrb r3, [r0]", "adds r0, r0, r4")
            asm.add("r3", "r3", plane.offset)
            asm(f"strb r3, [r1, #{pixel}]")

    asm("push {r4, r5, lr}")
    asm.move("r4", step)
    with asm.countdown("r2", plane.major.copied):
        if turns:
            with asm.loop("r5", turns):
                copy(_UNROLLED_PIXELS // 2)
                asm.add("r1", "r1", _UNROLLED_PIXELS // 2)
        copy(rest)
        asm.add("r0", "r0", plane.major.input_step - length * step, "r3")
        asm.add("r1", "r1", plane.pitch - length + rest, "r3")
    asm("pop {r4, r5, pc}")
    return asm
