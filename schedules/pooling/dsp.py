"""The DSP reductions of a pool, which read a word of four channels at a time."""

from dataclasses import dataclass

from tvm_tiny.schedules.dsp.fixed_factor import rescale
from tvm_tiny.schedules.dsp.streaming import store_saturated
from tvm_tiny.schedules.kernel.assembly import Assembly

from .assembly import REGION, SPARE, TAP, VALUE, Reduction, Y
from .windows import Average, Field

TOTALS = ("r4", "r5", "r6", "r7")


@dataclass(frozen=True)
class Maximum(Reduction):
    """Four bytes a register."""

    def widths(self, channels: int) -> list[int]:
        return [4, 8, 12, 16]

    def start(self, asm: Assembly, width: int) -> None:
        asm(*(f"mov {total}, #{_in_each_byte(self.low)}" for total in TOTALS[: width // 4]))

    def take(self, asm: Assembly, width: int) -> None:
        for index, total in enumerate(TOTALS[: width // 4]):
            asm(f"ldr {VALUE}, [{TAP}, #{4 * index}]")
            asm(f"ssub8 {SPARE}, {VALUE}, {total}", f"sel {total}, {VALUE}, {total}")

    def store(self, asm: Assembly, width: int) -> None:
        if self.high < 127:
            asm(f"mov {VALUE}, #{_in_each_byte(self.high)}")
        for total in TOTALS[: width // 4]:
            if self.high < 127:
                asm(f"ssub8 {SPARE}, {total}, {VALUE}", f"sel {total}, {VALUE}, {total}")
            asm(f"str {total}, [{Y}], #4")


@dataclass(frozen=True)
class Mean(Reduction):
    """One 32-bit sum a register."""

    average: Average

    def widths(self, channels: int) -> list[int]:
        return [4]

    def start(self, asm: Assembly, width: int) -> None:
        asm(f"ldr {TOTALS[0]}, {Field.BIAS.at(REGION)}", *(f"mov {total}, {TOTALS[0]}" for total in TOTALS[1:]))

    def take(self, asm: Assembly, width: int) -> None:
        asm(f"ldr {VALUE}, [{TAP}]")
        for index, total in enumerate(TOTALS):
            asm(f"sxtab {total}, {total}, {VALUE}" + (f", ror #{8 * index}" if index else ""))

    def store(self, asm: Assembly, width: int) -> None:
        asm(f"ldr {VALUE}, {Field.MULTIPLIER.at(REGION)}")
        for total in TOTALS:
            rescale(asm, total, VALUE, self.average.left, self.average.right)
            asm.add(total, total, self.average.output_zero_point)
            store_saturated(asm, total, 0, Y, self.low, self.high)


def _in_each_byte(value: int) -> str:
    return hex((value & 0xFF) * 0x01010101)
