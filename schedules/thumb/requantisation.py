"""Requantisation without the DSP extension, from the portable words."""

from collections.abc import Sequence

from tvm_tiny.schedules.dsp.requantisation import clamp_to_range
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, Rounding
from tvm_tiny.schedules.kernel.assembly import Assembly


def requantise(
    asm: Assembly,
    requantiser: Requantiser,
    total: str,
    first: str,
    second: str,
    spare: str,
    zero_point_register: str = "",
) -> None:
    """For Armv7-M: turn the sum in `total` into its int8 result. `first` and `second` hold the channel's words.

    Without a register for the zero point, that is built into the code.
    """
    both_ways, zero_point = requantiser.rounding is Rounding.SHIFT_BOTH_WAYS, requantiser.zero_point
    asm(*[f"lsl {total}, {total}, {second}"] * both_ways, f"smull {spare}, {total}, {total}, {first}")
    asm(f"lsls {spare}, {spare}, #1", f"adcs {total}, {total}", f"add {total}, {total}, {spare}, lsr #31")
    if both_ways:
        asm(f"and {spare}, {total}, {second}", f"add {total}, {total}, {spare}, asr #31")
        asm(f"lsrs {spare}, {second}, #8 @ clears the carry, which a shift by zero leaves alone")
        asm(f"asrs {total}, {total}, {spare}", f"adc {total}, {total}, #0", f"ssat {total}, #10, {total}")
        asm(f"add {total}, {total}, {zero_point_register or f'#{zero_point}'}")
    else:
        if requantiser.low < zero_point:  # otherwise every negative tie is clamped
            asm(f"add {total}, {total}, {total}, asr #31")
        asm(f"asrs {total}, {total}, {second}", f"asrs {total}, {total}, #1")
        addend = zero_point_register or (f"#{zero_point}" if zero_point >= 0 else "")
        asm(f"adc {total}, {total}, {addend}" if addend else f"sbc {total}, {total}, #{~zero_point}")
    clamp_to_range(asm, total, requantiser.low, requantiser.high)


def requantise_baseline(
    asm: Assembly,
    requantiser: Requantiser,
    total: str,
    words: tuple[str, int],
    spares: Sequence[str],
    offset_slot: str = "",
) -> None:
    """For Armv6-M: leave the result in the low byte of `total`.

    `words` is a pointer and an offset, below 60, to the channel's two aligned words. It takes four spare registers.
    `offset_slot` is the address of the zero point less the lower limit. Without it, that is built into the code.
    """
    (pointer, offset), (a, b, lower, upper) = words, spares
    both_ways, second = requantiser.rounding is Rounding.SHIFT_BOTH_WAYS, f"[{pointer}, #{offset + 4}]"
    if both_ways:
        asm(f"ldr {a}, {second}", f"lsls {total}, {a}")
    asm(f"ldrh {lower}, [{pointer}, #{offset}]", f"ldrh {upper}, [{pointer}, #{offset + 2}]")
    multiply_by_halves(asm, total, spares)
    asm(f"ldr {a}, {second}")
    low, high, above_low = requantiser.low, requantiser.high, requantiser.zero_point - requantiser.low

    def load_offset() -> None:
        if offset_slot:
            asm(f"ldr {b}, {offset_slot}")
        else:
            asm.move(b, above_low)

    if both_ways:
        asm(f"movs {b}, {total}", f"ands {b}, {a}", f"asrs {b}, {b}, #31", f"adds {total}, {total}, {b}")
        asm(f"lsrs {a}, {a}, #8 @ clears the carry, which a shift by zero leaves alone", f"asrs {total}, {a}")
        asm(f"movs {b}, #0", f"adcs {total}, {b}")
        _halve_if_huge(asm, total, a)
        load_offset()
        asm(f"adds {total}, {total}, {b}")
    else:
        if above_low > 0:
            asm(f"asrs {b}, {total}, #31", f"adds {total}, {total}, {b}")
        load_offset()
        asm(f"asrs {total}, {a}", f"asrs {total}, {total}, #1", f"adcs {total}, {b}")
    inside = asm.label()
    asm(f"cmp {total}, #{high - low}", f"bls {inside}")
    with asm.repeated(0.5 if above_low <= 0 else 0.05):
        asm(f"asrs {a}, {total}, #31", f"movs {total}, #{high - low}", f"bics {total}, {a}")
    asm.place(inside)
    asm.add(total, total, low)


def multiply_by_halves(asm: Assembly, total: str, spares: Sequence[str]) -> None:
    """The doubling high multiply. The last two of four spares hold the multiplier's halves; only the upper survives."""
    a, b, lower, upper = spares
    asm(f"uxth {a}, {total}", f"asrs {total}, {total}, #16", f"movs {b}, {a}", f"muls {b}, {lower}")
    asm(f"lsrs {b}, {b}, #16", f"muls {lower}, {total}", f"adds {lower}, {lower}, {b}")
    asm(f"muls {a}, {upper}", f"uxth {b}, {lower}", f"adds {a}, {a}, {b}")
    asm(f"muls {total}, {upper}", f"asrs {lower}, {lower}, #16", f"adds {total}, {total}, {lower}")
    asm(f"adds {total}, {total}, {total}", f"lsrs {a}, {a}, #15", f"adcs {total}, {a}")


def _halve_if_huge(asm: Assembly, total: str, spare: str) -> None:
    """Halve a value beyond 16 bits, which stays beyond int8, so that adding the zero point cannot overflow."""
    fits = asm.label()
    asm(f"sxth {spare}, {total}", f"cmp {spare}, {total}", f"beq {fits}")
    with asm.repeated(0):
        asm(f"asrs {total}, {total}, #1")
    asm.place(fits)
