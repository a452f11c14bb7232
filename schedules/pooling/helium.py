"""The Helium reductions of a pool."""

from dataclasses import dataclass

from tvm_tiny.schedules.helium.fixed_factor import fill, rescale
from tvm_tiny.schedules.kernel.assembly import Assembly

from .assembly import REGION, SPARE, TAP, Reduction, Y
from .windows import Average, Field

TOTALS, PIXEL, LOW, HIGH = ("q0", "q1", "q2", "q3"), "q4", "q5", "q6"
BIAS, MULTIPLIER, ZERO_POINT = "r4", "r5", "r6"


@dataclass(frozen=True)
class Maximum(Reduction):
    """One vector, whose lanes are wider where there are too few channels to fill it with bytes."""

    def widths(self, channels: int) -> list[int]:
        return [next(width for width in (16, 8, 4) if width <= channels)]

    def prepare(self, asm: Assembly, width: int) -> None:
        fill(asm, LOW, self.low, SPARE, 128 // width)
        fill(asm, HIGH, self.high, SPARE, 128 // width)

    def start(self, asm: Assembly, width: int) -> None:
        asm(f"vmov {TOTALS[0]}, {LOW}")

    def take(self, asm: Assembly, width: int) -> None:
        asm(f"vldrb.s{128 // width} {PIXEL}, [{TAP}]", f"vmax.s{128 // width} {TOTALS[0]}, {TOTALS[0]}, {PIXEL}")

    def store(self, asm: Assembly, width: int) -> None:
        if self.high < 127:
            asm(f"vmin.s{128 // width} {TOTALS[0]}, {TOTALS[0]}, {HIGH}")
        asm(f"vstrb.{128 // width} {TOTALS[0]}, [{Y}], #{width}")


@dataclass(frozen=True)
class Mean(Reduction):
    """Four 32-bit sums a vector."""

    average: Average

    def widths(self, channels: int) -> list[int]:
        return [4, 8, 12, 16]

    def prepare(self, asm: Assembly, width: int) -> None:
        fill(asm, LOW, self.low, SPARE)
        fill(asm, HIGH, self.high, SPARE)
        asm(f"ldr {BIAS}, {Field.BIAS.at(REGION)}", f"ldr {MULTIPLIER}, {Field.MULTIPLIER.at(REGION)}")
        asm.move(ZERO_POINT, self.average.output_zero_point)

    def start(self, asm: Assembly, width: int) -> None:
        asm(*(f"vdup.32 {total}, {BIAS}" for total in TOTALS[: width // 4]))

    def take(self, asm: Assembly, width: int) -> None:
        for index, total in enumerate(TOTALS[: width // 4]):
            asm(f"vldrb.s32 {PIXEL}, [{TAP}, #{4 * index}]", f"vadd.i32 {total}, {total}, {PIXEL}")

    def store(self, asm: Assembly, width: int) -> None:
        for total in TOTALS[: width // 4]:
            rescale(asm, total, MULTIPLIER, self.average.left, self.average.right, PIXEL)
            if self.average.output_zero_point:
                asm(f"vadd.i32 {total}, {total}, {ZERO_POINT}")
            asm(f"vmax.s32 {total}, {total}, {LOW}", f"vmin.s32 {total}, {total}, {HIGH}")
            asm(f"vstrb.32 {total}, [{Y}], #4")
