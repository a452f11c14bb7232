"""The multiplications of a depthwise tile without SIMD: of bytes, or of words that each hold a pair."""

from collections.abc import Sequence

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.dsp.streaming import unrolled
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.thumb.pairs import multiply_pair

from .plane import Plane
from .products import CELLS, TAPS, Operand, Product, batches

_REGISTERS = ("r4", "r5", "r6", "r7", "r2", "r3", "r8", "r9", "r10", "r11", "r12", "lr")  # besides the two pointers


def pair_up(asm: Assembly, source: str, target: str, count: int, halves: tuple[int, int]) -> None:
    """Word k = source[k + halves[0]] + (source[k + halves[1]] << 16). Moves both pointers, and spoils r4 to r7."""
    asm.add("r6", source, halves[1], "r4")

    def pair(words: int) -> None:
        for k in range(words):
            if asm.isa is Isa.THUMB1:
                asm(f"ldrb r4, [{source}, #{k + halves[0]}]", "sxtb r4, r4", f"ldrb r5, [r6, #{k}]")
                asm("sxtb r5, r5", "lsls r5, r5, #16", "adds r4, r4, r5", f"stm {target}!, {{r4}}")
            else:
                asm(f"ldrsb r4, [{source}, #{k + halves[0]}]", f"ldrsb r5, [r6, #{k}]", "add r4, r4, r5, lsl #16")
                asm(f"str r4, [{target}], #4")
        asm(f"adds {source}, #{words}", f"adds r6, #{words}")

    unrolled(asm, "r7", count, 4, pair)


class Multiplier:
    """Its two pointers move only when a load would be out of reach, or when they are settled."""

    def __init__(self, asm: Assembly, plane: Plane, is_paired: bool) -> None:
        self.asm, self.stride, self.is_paired = asm, plane.minor.sweep.stride, is_paired
        self.size = 4 if is_paired else 1  # of an element
        self.behind = {CELLS: 0, TAPS: 0}  # in bytes

    def sums(self, tile: int) -> Sequence[str]:
        return _REGISTERS[:tile] if self.asm.isa is Isa.THUMB1 else _REGISTERS[-tile:]

    def spare(self, sums: Sequence[str]) -> list[str]:
        return [register for register in _REGISTERS if register not in sums]

    def advance(self, pointer: str, elements: int) -> None:
        self.behind[pointer] += elements * self.size

    def forget(self, pointer: str) -> None:
        """It is about to be loaded again."""
        self.behind[pointer] = 0

    def settle(self) -> None:
        """May spoil r2."""
        for pointer, distance in self.behind.items():
            self.asm.add(pointer, pointer, distance, "r2")
            self.forget(pointer)

    def multiply(self, sums: Sequence[str], taps: Sequence[int], tap_step: int) -> None:
        """Adds the products of these elements of TAPS with cells that lie `tap_step` apart."""
        terms = [("mla", index, tap) for index, tap in enumerate(taps)]
        if self.is_paired:
            # An odd tap at the end is the bottom half of the word before it.
            terms = [("pair", k, tap) if tap < taps[-1] else ("half", k, tap - 1) for _, k, tap in terms[::2]]
        products = [
            Product(position, kind, (CELLS, position * self.stride + index * tap_step), (TAPS, tap))
            for kind, index, tap in terms
            for position in range(len(sums))
        ]
        if self.asm.isa is Isa.THUMB1:
            for product in products:
                if product.position == 0:
                    self._load("r2", product.taps)
                self._load("r3", product.cells)
                self._add(product.mnemonic, sums[product.position], "r3", "r2", "r3")
            return
        registers = self.spare(sums)
        spare = registers.pop() if self.is_paired else ""
        orders = (list(batches(order, registers)) for order in (products, sorted(products, key=lambda p: p.cells)))
        for missing, held, batch in min(orders, key=lambda order: sum(len(loads) + 1 for loads, _, _ in order)):
            for operand in missing:
                self._load(held[operand], operand)
            for product in batch:
                self._add(product.mnemonic, sums[product.position], held[product.cells], held[product.taps], spare)

    def _load(self, register: str, operand: Operand) -> None:
        asm, (pointer, element), is_baseline = self.asm, operand, self.asm.isa is Isa.THUMB1
        offset = self.behind[pointer] + element * self.size
        if not 0 <= offset <= (31 * self.size if is_baseline else 4095):
            asm.add(pointer, pointer, offset, register)
            self.behind[pointer] -= offset
            offset = 0
        asm(f"{'ldr' if self.is_paired else 'ldrb' if is_baseline else 'ldrsb'} {register}, [{pointer}, #{offset}]")
        if is_baseline and pointer == TAPS and not self.is_paired:
            asm(f"sxtb {register}, {register}")

    def _add(self, kind: str, total: str, cell: str, tap: str, spare: str) -> None:
        asm, is_baseline = self.asm, self.asm.isa is Isa.THUMB1
        if kind == "pair":
            multiply_pair(asm, total, cell, tap, spare)
        elif kind == "mla" and not is_baseline:
            asm(f"mla {total}, {cell}, {tap}, {total}")
        else:
            asm(f"muls {cell}, {tap}" if is_baseline else f"mul {spare}, {cell}, {tap}")
            asm(*[f"sxth {spare}, {spare}"] * (kind == "half"), f"adds {total}, {total}, {spare}")
