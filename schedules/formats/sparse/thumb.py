"""Block-sparse weights on cores without SIMD, with two products a multiply. Scratch is laid out as in `scalar`."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.thumb.baseline import Baseline
from tvm_tiny.schedules.thumb.pairs import load_constants, load_pairs, multiply_pair, split_word
from tvm_tiny.schedules.thumb.requantisation import requantise, requantise_baseline

from .run_length import HEADER_BYTES, RunLengths
from .scalar import WEIGHTS, ScalarWriter

# On Armv6-M the low registers are all taken, so the pointers wait in high ones.
_TOTALS, _POSITION, _FIRST, _SECOND, _SPARE = ("r4", "r5", "r6", "r7"), "r0", "r1", "r2", "r3"
_VALUES, _DISTANCES, _RUN_END = "r10", "r11", "r12"
_SCRATCH, _OFFSET, _Y = "[sp]", "[sp, #4]", "[sp, #8]"


def assembly(runs: RunLengths, requantiser: Requantiser, unrolling: int, rows: int) -> Assembly:
    """For Armv7-M."""
    return _Writer(runs, requantiser, unrolling, rows).write()


class _Writer(ScalarWriter):
    isa = Isa.THUMB2

    def widen(self) -> None:
        _widen(self.asm, self.runs, self.rows, min(self.unrolling, 2), "r8")

    def unpack(self) -> None:
        first, second = WEIGHTS
        if self.runs.block == 4:
            split_word(self.asm, first, second)
        else:
            self.asm(f"sxtb {first}, {second}", f"sxtb {second}, {second}, ror #8")
            self.asm(f"add {first}, {second}, {first}, lsl #16")

    def multiply(self, total: str, pair: str, weights: str, start: str) -> None:
        self.asm(*[f"mov {total}, {start}"] * (start != total))
        multiply_pair(self.asm, total, pair, weights)

    def requantise(self, total: str, zero_point: str, spare: str) -> None:
        requantise(self.asm, self.requantiser, total, *WEIGHTS, spare, zero_point)


def _widen(asm: Assembly, runs: RunLengths, rows: int, copies: int, counter: str) -> None:
    """From the rows at r0 to scratch at r3."""
    (steps, rest), second_at = divmod(runs.linear.depth, 4), 4 if runs.block == 4 else 4 * rows

    def step(size: int = 4) -> None:
        load_pairs(asm, ("r4", "r5"), "r6", "r0", 0, size)
        asm("str r4, [r2]", f"str r5, [r2, #{second_at}]", f"adds r0, #{size}", f"adds r2, #{8 * rows}")

    with asm.loop(counter, rows):
        asm("movs r2, r3", f"adds r3, #{2 * runs.block}")
        asm.repeat_step("r7", steps, copies, step)
        if rest:
            step(rest)


def baseline_assembly(runs: RunLengths, requantiser: Requantiser, _unrolling: int, rows: int) -> Assembly:
    """For Armv6-M: (x, packed, y, scratch)."""
    asm, (bias, *others) = Baseline(), _TOTALS[:rows]
    with asm.function(stack_bytes=12):
        asm(f"str r3, {_SCRATCH}", f"str r2, {_Y}", "ldr r4, [r1] @ the zero point", "ldr r5, [r1, #4]")
        asm.add("r4", "r4", -requantiser.low)
        asm(f"str r4, {_OFFSET}", "adds r5, r5, r1", f"mov {_DISTANCES}, r5")
        asm(f"adds r1, #{HEADER_BYTES}", f"mov {_VALUES}, r1")
        if runs.block == 4:
            load_constants(asm, "r4")
        _widen(asm, runs, rows, 2, "r1")
        _read_count(asm, runs)
        next_output = asm.place(asm.label())
        with asm.repeated(runs.linear.outputs):
            _next_word(asm, bias)
            asm(*(f"movs {total}, {bias}" for total in others), f"ldr {_POSITION}, {_SCRATCH}")
            next_block = asm.place(asm.label())
            with asm.repeated(runs.counts.mean()):
                _block(asm, runs.block, rows)
                asm(f"cmp {_DISTANCES}, {_RUN_END}", f"bne {next_block}")
            _finish(asm, runs, requantiser, rows)
            _read_count(asm, runs)
            asm(f"cmp {_FIRST}, #0")
            asm.branch_back("ne", next_output)
    return asm


def _read_count(asm: Assembly, runs: RunLengths) -> None:
    """Into _FIRST."""
    asm(f"mov {_SPARE}, {_DISTANCES}", f"ldrb {_FIRST}, [{_SPARE}]")
    if runs.count_bytes == 2:
        asm(f"ldrb {_SECOND}, [{_SPARE}, #1]", f"lsls {_SECOND}, {_SECOND}, #8", f"orrs {_FIRST}, {_SECOND}")
    asm(f"adds {_SPARE}, #{runs.count_bytes}", f"mov {_DISTANCES}, {_SPARE}")
    asm(f"add {_SPARE}, {_FIRST}", f"mov {_RUN_END}, {_SPARE}")


def _next_word(asm: Assembly, register: str) -> None:
    asm(f"mov {_SPARE}, {_VALUES}", f"ldm {_SPARE}!, {{{register}}}", f"mov {_VALUES}, {_SPARE}")


def _block(asm: Assembly, block: int, rows: int) -> None:
    asm(f"mov {_SPARE}, {_DISTANCES}", f"ldrb {_FIRST}, [{_SPARE}]")
    asm(f"adds {_SPARE}, #1", f"mov {_DISTANCES}, {_SPARE}")
    for bit in (bit for bit in range(8) if 2 * block * rows >> bit & 1):
        asm(f"lsls {_SPARE}, {_FIRST}, #{bit}", f"add {_POSITION}, {_SPARE}")
    if block == 4:
        _next_word(asm, _SECOND)
        split_word(asm, _FIRST, _SECOND)
    else:
        asm(f"mov {_SPARE}, {_VALUES}", f"ldrh {_SECOND}, [{_SPARE}]", f"adds {_SPARE}, #2", f"mov {_VALUES}, {_SPARE}")
        asm(f"sxtb {_FIRST}, {_SECOND}", f"lsls {_FIRST}, {_FIRST}, #16", f"sxth {_SECOND}, {_SECOND}")
        asm(f"asrs {_SECOND}, {_SECOND}, #8", f"add {_FIRST}, {_SECOND}")
    free = [*[_SECOND] * (block == 2), _SPARE, *_TOTALS[rows:]]
    products = [(total, weights) for total in _TOTALS[:rows] for weights in (_FIRST, _SECOND)[: block // 2]]
    for start in range(0, len(products), len(free)):
        asm(f"ldm {_POSITION}!, {register_list(free[: len(products) - start])}")
        for pair, (total, weights) in zip(free, products[start:], strict=False):
            multiply_pair(asm, total, pair, weights)


def _finish(asm: Assembly, runs: RunLengths, requantiser: Requantiser, rows: int) -> None:
    """A fourth total waits in lr, since its register must point at the words."""
    *totals, words = _TOTALS
    y, offset, *_ = spares = (_POSITION, _FIRST, _SECOND, _SPARE)
    asm(*[f"mov lr, {words}"] * (rows == 4), f"mov {words}, {_VALUES}")
    if runs.pads_values:
        asm(f"adds {words}, #2", f"lsrs {words}, {words}, #2", f"lsls {words}, {words}, #2")
    for row in range(rows):
        total = totals[row % 3]
        asm(*[f"mov {total}, lr"] * (row == 3))
        requantise_baseline(asm, requantiser, total, (words, 0), spares, _OFFSET)
        asm.move(offset, row * runs.linear.outputs)
        asm(f"ldr {y}, {_Y}", f"strb {total}, [{y}, {offset}]")
    asm(f"adds {y}, #1", f"str {y}, {_Y}", f"adds {words}, #8", f"mov {_VALUES}, {words}")
