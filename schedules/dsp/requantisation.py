"""Requantisation in DSP assembly."""

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, Rounding
from tvm_tiny.schedules.kernel.assembly import Assembly


def requantise(asm: Assembly, requantiser: Requantiser, total: str, first: str, second: str, zero_point: str) -> None:
    """Turn the sum in `total` into its int8 result, usually in three instructions.

    `first` and `second` hold the channel's words. The flags may change, but no other register does.
    """
    if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
        asm(
            f"lsl {total}, {total}, {second}",
            f"smmlar {total}, {total}, {first}, {total}",
            f"tst {total}, {second}",
            "it mi",
            f"submi {total}, {total}, #1",
            f"rors {second}, {second}, #8 @ clears the carry, which a shift by zero leaves alone",
            f"asrs {total}, {total}, {second}",
            f"adc {total}, {total}, #0",
            f"ror {second}, {second}, #24",
            f"qadd {total}, {total}, {zero_point}",
        )
    else:
        asm(f"smmlar {total}, {total}, {first}, {total}")
        if requantiser.rounding is Rounding.CORRECTED_MULTIPLY:
            asm(f"add {total}, {total}, {total}, asr #31")
        asm(f"smmlar {total}, {total}, {second}, {zero_point}")
    clamp_to_range(asm, total, requantiser.low, requantiser.high)


def clamp_to_range(asm: Assembly, total: str, low: int, high: int) -> None:
    if (low, high) == (0, 127):
        asm(f"usat {total}, #7, {total}")
        return
    if low == -128 or high == 127:
        asm(f"ssat {total}, #8, {total}")
    clamp_inside_int8(asm, total, low, high)


def clamp_inside_int8(asm: Assembly, total: str, low: int, high: int) -> None:
    """Apply whichever limits are tighter than int8's own."""
    for limit, beyond, widest in ((low, "lt", -128), (high, "gt", 127)):
        if limit != widest:
            move = f"mov{beyond} {total}, #{limit}" if limit >= 0 else f"mvn{beyond} {total}, #{~limit}"
            asm(f"cmp {total}, #{limit}" if limit >= 0 else f"cmn {total}, #{-limit}", f"it {beyond}", move)
