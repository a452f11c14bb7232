"""Copies a channel into its plane with Helium's gathers."""

import math

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.streaming import predicated
from tvm_tiny.schedules.kernel.assembly import Assembly

from .plane import Plane

_UNROLLED_VECTORS = 6  # of a line


def helium_gather(plane: Plane) -> tuple[Assembly, float]:
    """And the cycles that its unaligned stores lose."""
    asm, length, step = Assembly(Isa.HELIUM), plane.minor.copied, plane.minor.input_step
    bits = 8 if length > 8 and 15 * step < 2**8 else 16 if (min(8, length) - 1) * step < 2**16 else 32
    bits = 32 if length <= 4 else bits  # a gather takes its time for every lane
    lanes = 128 // bits
    starts = list(range(0, length, lanes))
    asm("push {lr}", "mov r12, #0", f"vidup.u{bits} q1, r12, #1")
    asm.move("r3", step)
    if length < lanes:  # the other lanes load the first pixel, so that only the store need be predicated
        asm(f"mov r12, #{length}", f"vctp.{bits} r12", "vmov.i8 q2, #0", "vpsel q1, q1, q2")
    asm(f"vmul.i{bits} q1, q1, r3")
    if len(starts) > _UNROLLED_VECTORS:
        asm.move("r3", length)
        with asm.countdown("r2", plane.major.copied):
            with predicated(asm, "r3", bits, length):
                asm(f"vldrb.u{bits} q0, [r0, q1]", f"vstrb.{bits} q0, [r1], #{lanes}")
                asm.add("r0", "r0", lanes * step)
            asm.add("r0", "r0", plane.major.input_step - len(starts) * lanes * step)
            asm.add("r1", "r1", plane.pitch - len(starts) * lanes)
    else:
        starts[-1] = max(length - lanes, 0)  # the last vector overlaps the one before
        asm("dls lr, r2")
        with asm.countdown("lr", plane.major.copied), asm.streaming():
            for start, following in zip(starts, [*starts[1:], None], strict=True):
                asm(f"vldrb.u{bits} q0, [r0, q1]", *["vpst"] * (length < lanes))
                then_advance(asm, f"vstrb{'t' * (length < lanes)}.{bits} q0", "r1", (following or plane.pitch) - start)
                asm.add("r0", "r0", (following * step if following else plane.major.input_step) - start * step)
    asm("pop {pc}")
    line_step = plane.pitch if plane.major.copied > 1 else 0
    return asm, plane.major.copied * sum(unaligned_share(plane.first_pixel + start, line_step) for start in starts)


def then_advance(asm: Assembly, access: str, pointer: str, distance: int) -> None:
    if 0 < abs(distance) <= (127 if access[0] == "v" else 255):
        asm(f"{access}, [{pointer}], #{distance}")
    else:
        asm(f"{access}, [{pointer}]")
        asm.add(pointer, pointer, distance)


def unaligned_share(cell: int, *steps: int) -> float:
    """How often an access is off a word, if loops move it on by these steps."""
    period = math.gcd(4, *steps)
    return 1 if cell % period else 1 - period / 4
