"""Requantisation in Helium assembly, four sums a vector. The steps are apart so that they can share registers."""

from collections.abc import Sequence

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, Rounding
from tvm_tiny.schedules.kernel.assembly import Assembly


def rescale(
    asm: Assembly,
    requantiser: Requantiser,
    totals: Sequence[str],
    words: Sequence[str],
    spare: str,
    zero_point: str | None = None,
) -> None:
    """Both roundings, for vectors of sums of the same four channels; then adds `zero_point`, if it is given.

    `spare` may be the first word's vector, and is untouched under Rounding.MULTIPLY. Either the words or the
    zero point are in core registers; under Rounding.SHIFT_BOTH_WAYS, not the words.
    """
    first, second = words
    addend = zero_point if requantiser.zero_point else None
    if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
        asm(*(f"vshl.s32 {total}, {total}, {second}" for total in totals))
    asm(*(f"vqrdmulh.s32 {total}, {total}, {first}" for total in totals))
    if requantiser.rounding is Rounding.SHIFT_BOTH_WAYS:
        for total in totals:
            asm(f"vand {spare}, {total}, {second}", f"vshr.s32 {spare}, {spare}, #31")
            asm(f"vadd.i32 {total}, {total}, {spare}")
        asm(f"vshr.s32 {spare}, {second}, #8", *(f"vrshl.s32 {total}, {total}, {spare}" for total in totals))
    else:
        if requantiser.rounding is Rounding.CORRECTED_MULTIPLY:
            for total in totals:
                asm(f"vshr.s32 {spare}, {total}, #31", f"vadd.i32 {total}, {total}, {spare}")
        if addend and second.startswith("q"):
            asm(*(f"vqrdmlash.s32 {total}, {second}, {addend}" for total in totals))
            return
        asm(*(f"vqrdmulh.s32 {total}, {total}, {second}" for total in totals))
    if addend:
        asm(*(f"vqadd.s32 {total}, {total}, {addend}" for total in totals))


def clamp(asm: Assembly, requantiser: Requantiser, totals: Sequence[str], spare: str) -> None:
    """Leave each lane's int8 result in its low byte, for VSTRB.32. Only a narrower range than int8's uses `spare`."""
    if not requantiser.clamps:
        asm(*(f"vqmovnb.s{bits} {total}, {total}" for bits in (32, 16) for total in totals))
        return
    for limit, mnemonic in ((requantiser.low, "vmax"), (requantiser.high, "vmin")):
        asm(f"vmov.i32 {spare}, #{limit}" if limit >= 0 else f"vmvn.i32 {spare}, #{~limit}")
        asm(*(f"{mnemonic}.s32 {total}, {total}, {spare}" for total in totals))


def needs_spare(requantiser: Requantiser) -> bool:
    return requantiser.rounding is not Rounding.MULTIPLY or requantiser.clamps
