"""A fixed-point factor in DSP assembly."""

from tvm_tiny.schedules.kernel.assembly import Assembly


def rescale(asm: Assembly, value: str, multiplier: str, left: int, right: int) -> None:
    """With TFLite Micro's two roundings. The flags may change."""
    asm(f"lsl {value}, {value}, #{left + 1} @ doubled for SMMULR", f"smmulr {value}, {value}, {multiplier}")
    if right:
        asm(f"add {value}, {value}, {value}, asr #31 @ ties away from zero")
        asm(f"asrs {value}, {value}, #{right}", f"adc {value}, {value}, #0")
