"""The table of cores. Kernel choice, compiler flags and emulation all read it."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

_Body = TypeVar("_Body")


class Isa(enum.Enum):
    """The instruction set that a microkernel's body is written in."""

    PORTABLE = "portable"
    THUMB1 = "thumb1"  # Armv6-M
    THUMB2 = "thumb2"  # Armv7-M
    DSP = "dsp"
    HELIUM = "helium"


@dataclass(frozen=True)
class Core:
    name: str
    isa: Isa  # its SIMD instructions, which decide how weights are packed; PORTABLE if it has none
    board: str | None = None  # the QEMU machine that runs its code; None on the host
    fpu: str | None = None  # as -mfpu spells it; None for software floating point
    baseline: bool = False  # Armv6-M: no unaligned access, long multiply or divide
    emulated_as: str | None = None  # the core that QEMU really models, where it lacks this one
    pipeline: str = "m4"  # the timing that its kernels are ordered and chosen by

    @property
    def assembly_isa(self) -> Isa:
        if self.isa is not Isa.PORTABLE or self.board is None:
            return self.isa
        return Isa.THUMB1 if self.baseline else Isa.THUMB2

    def body(self, bodies: Mapping[Isa, _Body]) -> _Body | None:
        """The one for this core. Without one, a microkernel is its portable twin."""
        return bodies.get(self.assembly_isa)


CORES = {
    core.name: core
    for core in (
        Core("host", Isa.PORTABLE),
        Core("cortex-m0", Isa.PORTABLE, "mps2-an385", baseline=True, emulated_as="cortex-m3", pipeline="m0"),
        Core("cortex-m0plus", Isa.PORTABLE, "mps2-an385", baseline=True, emulated_as="cortex-m3", pipeline="m0"),
        Core("cortex-m3", Isa.PORTABLE, "mps2-an385", pipeline="m3"),
        Core("cortex-m4", Isa.DSP, "mps2-an386", "fpv4-sp-d16"),
        Core("cortex-m7", Isa.DSP, "mps2-an500", "fpv5-sp-d16", pipeline="m7"),
        Core("cortex-m33", Isa.DSP, "mps2-an505", "fpv5-sp-d16"),
        Core("cortex-m55", Isa.HELIUM, "mps3-an547", "auto", pipeline="m55"),
        Core("cortex-m85", Isa.HELIUM, "mps3-an547", "auto", emulated_as="cortex-m55", pipeline="m55"),
    )
}
