"""A fixed-point factor in Helium assembly."""

from tvm_tiny.schedules.kernel.assembly import Assembly


def rescale(asm: Assembly, vector: str, multiplier: str, left: int, right: int, spare: str) -> None:
    """Four words, with TFLite Micro's two roundings."""
    if left:
        asm(f"vshl.i32 {vector}, {vector}, #{left}")
    asm(f"vqrdmulh.s32 {vector}, {vector}, {multiplier}")
    if right:
        asm(f"vshr.s32 {spare}, {vector}, #31", f"vadd.i32 {vector}, {vector}, {spare} @ ties away from zero")
        asm(f"vrshr.s32 {vector}, {vector}, #{right}")


def fill(asm: Assembly, vector: str, value: int, spare: str, lane_bits: int = 32) -> None:
    """`spare` is a core register."""
    asm.move(spare, value)
    asm(f"vdup.{lane_bits} {vector}, {spare}")
