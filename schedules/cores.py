"""The table of cores. Kernel choice, compiler flags and emulation all read it."""

import enum
from dataclasses import dataclass


class Isa(enum.Enum):
    """The instruction set that a microkernel's body is written in."""

    PORTABLE = "portable"
    DSP = "dsp"
    HELIUM = "helium"


@dataclass(frozen=True)
class Core:
    name: str
    isa: Isa
    board: str | None = None  # the QEMU machine that runs its code; None on the host
    fpu: str | None = None  # as -mfpu spells it; None for software floating point
    baseline: bool = False  # Armv6-M: no unaligned access, long multiply or divide
    emulated_as: str | None = None  # the core that QEMU really models, where it lacks this one


CORES = {
    core.name: core
    for core in (
        Core("host", Isa.PORTABLE),
        Core("cortex-m0", Isa.PORTABLE, "mps2-an385", baseline=True, emulated_as="cortex-m3"),
        Core("cortex-m0plus", Isa.PORTABLE, "mps2-an385", baseline=True, emulated_as="cortex-m3"),
        Core("cortex-m3", Isa.PORTABLE, "mps2-an385"),
        Core("cortex-m4", Isa.DSP, "mps2-an386", "fpv4-sp-d16"),
        Core("cortex-m7", Isa.DSP, "mps2-an500", "fpv5-sp-d16"),
        Core("cortex-m33", Isa.DSP, "mps2-an505", "fpv5-sp-d16"),
        Core("cortex-m55", Isa.HELIUM, "mps3-an547", "auto"),
        Core("cortex-m85", Isa.HELIUM, "mps3-an547", "auto", emulated_as="cortex-m55"),
    )
}
