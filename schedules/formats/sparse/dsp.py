"""Block-sparse weights with SMLAD."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.requantisation import requantise
from tvm_tiny.schedules.dsp.streaming import load_row_words
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list

from .run_length import RunLengths
from .scalar import LOADED, TOTALS, WEIGHTS, ScalarWriter


def assembly(runs: RunLengths, requantiser: Requantiser, unrolling: int, rows: int) -> Assembly:
    return _Writer(runs, requantiser, unrolling, rows).write()


class _Writer(ScalarWriter):
    isa = Isa.DSP

    def widen(self) -> None:
        """A block of 4 becomes the pairs (0, 2) and (1, 3), as SXTB16 unpacks the weights."""
        asm, rows, block, depth = self.asm, self.rows, self.runs.block, self.runs.linear.depth
        source, target, spare, pairs = "r0", "r3", "r2", (LOADED + TOTALS)[: 2 * rows]
        firsts, seconds = (pairs[::2], pairs[1::2]) if block == 4 else (pairs[:rows], pairs[rows:])

        def step(size: int = 4) -> None:
            load_row_words(asm, seconds, spare, source, depth, size)
            for first, second in zip(firsts, seconds, strict=True):
                asm(f"sxtb16 {first}, {second}", f"sxtb16 {second if block == 4 else spare}, {second}, ror #8")
                if block == 2:
                    asm(f"pkhtb {second}, {spare}, {first}, asr #16", f"pkhbt {first}, {first}, {spare}, lsl #16")
            asm(f"stm {target}!, {register_list(pairs)}")

        asm.repeat_step("lr", depth // 4, min(self.unrolling, 4), step)
        if depth % 4:
            step(depth % 4)

    def unpack(self) -> None:
        even, odd = WEIGHTS
        if self.runs.block == 4:
            self.asm(f"sxtb16 {even}, {odd}", f"sxtb16 {odd}, {odd}, ror #8")
        else:
            self.asm(f"orr {odd}, {odd}, {odd}, lsl #8", f"sxtb16 {even}, {odd}")

    def multiply(self, total: str, pair: str, weights: str, start: str) -> None:
        self.asm(f"smlad {total}, {pair}, {weights}, {start}")

    def requantise(self, total: str, zero_point: str, spare: str) -> None:
        requantise(self.asm, self.requantiser, total, *WEIGHTS, zero_point)
