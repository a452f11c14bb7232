"""Requantisation in Helium assembly, four sums a vector. The steps are apart so that they can share registers."""

from collections.abc import Sequence

from tvm_tiny.schedules.assembly import Assembly
from tvm_tiny.schedules.requantiser import Requantiser, Rounding


def rescale(
    asm: Assembly, requantiser: Requantiser, totals: Sequence[str], first: str, second: str, spare: str
) -> None:
    """Both roundings, for vectors of sums of the same four channels, whose words are in `first` and `second`.

    `spare` may be `first`, and is untouched under Rounding.MULTIPLY, when the words may also be in core registers.
    """
    if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
        asm(*(f"vshl.s32 {total}, {total}, {second}" for total in totals))
    asm(*(f"vqrdmulh.s32 {total}, {total}, {first}" for total in totals))
    if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
        for total in totals:
            asm(f"vand {spare}, {total}, {second}", f"vshr.s32 {spare}, {spare}, #31")
            asm(f"vadd.i32 {total}, {total}, {spare}")
        asm(f"vshr.s32 {spare}, {second}, #8", *(f"vrshl.s32 {total}, {total}, {spare}" for total in totals))
        return
    for total in totals:
        if requantiser.rounding is Rounding.CORRECTED_MULTIPLY:
            asm(f"vshr.s32 {spare}, {total}, #31", f"vadd.i32 {total}, {total}, {spare}")
        asm(f"vqrdmulh.s32 {total}, {total}, {second}")


def offset_and_clamp(
    asm: Assembly, requantiser: Requantiser, totals: Sequence[str], zero_point: str, spare: str
) -> None:
    """Leave each rescaled lane's int8 result in its low byte, for VSTRB.32.

    `zero_point` is a core register or a vector of words. `spare` is untouched unless the requantiser clamps.
    """
    if requantiser.zero_point:
        asm(*(f"vqadd.s32 {total}, {total}, {zero_point}" for total in totals))
    if not requantiser.clamps:
        asm(*(f"vqmovnb.s{bits} {total}, {total}" for bits in (32, 16) for total in totals))
        return
    for limit, mnemonic in ((requantiser.low, "vmax"), (requantiser.high, "vmin")):
        asm(f"vmov.i32 {spare}, #{limit}" if limit >= 0 else f"vmvn.i32 {spare}, #{~limit}")
        asm(*(f"{mnemonic}.s32 {total}, {total}, {spare}" for total in totals))
