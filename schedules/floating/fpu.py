"""The float tile on a scalar FPU. Each product is rounded before it is added, as in the twin."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up

from .walk import AFFINE, Operand, Reach, Walk, X, Y

if TYPE_CHECKING:
    from .tile import Tile

_REACH = 1020  # of VLDR and VSTR
_POINTERS = [f"r{number}" for number in range(4, 13)]
_CHAIN = 3  # cycles on M7 from one VMLA to the next on the same sum
_FEW_SUMS = 8


def body(tile: "Tile", count: float, depth: float) -> Assembly:
    return _Writer(tile, count, depth).asm


def _unrolling(tile: "Tile") -> int:
    return 4 if tile.rows * tile.columns <= _FEW_SUMS else 2


def rough_cycles(tile: "Tile") -> float:
    """Of a step along the depth."""
    sums, loads = tile.rows * tile.columns, tile.rows + tile.columns * (1.5 if tile.has_halves else 1)
    if tile.core.pipeline == "m7":
        return max(sums, _CHAIN) + loads / 2 + 1 / _unrolling(tile)
    return 2 * sums + 1.3 * loads + 5 / _unrolling(tile)


class _Stream:
    """An operand's pointers. Neighbours share one, as far as offsets reach."""

    def __init__(self, asm: Assembly, operand: Operand, pointers: list[str], span: int) -> None:
        self.asm, self.operand = asm, operand
        self._sharing = 1 + (_REACH - (span - 1) * abs(operand.step)) // max(abs(operand.stride), 1)
        self._pointers = [pointers.pop(0) for _ in range(0, operand.count, self._sharing)]
        for index, pointer in enumerate(self._pointers):
            asm.add(pointer, operand.base, index * self._sharing * operand.stride)

    def load(self, item: int, steps: Sequence[int], registers: Sequence[str]) -> None:
        pointer, start = self._pointers[item // self._sharing], item % self._sharing * self.operand.stride
        for k, register in zip(steps[:1] if self.operand.is_half else steps, registers, strict=False):
            self.asm(f"vldr {register}, [{pointer}, #{start + k * self.operand.step}]")

    def widen(self, registers: Sequence[str]) -> None:
        if self.operand.is_half:
            first, second = registers
            self.asm(f"vcvtt.f32.f16 {second}, {first}", f"vcvtb.f32.f16 {first}, {first}")

    def advance(self, steps: int) -> None:
        for pointer in self._pointers:
            self.asm.add(pointer, pointer, steps * self.operand.step)


class _Writer:
    """The operand with fewer values is held in registers while the other passes by, a few values at a time.

    Each is loaded for two steps at once: an M7 pairs the loads of neighbouring words.
    """

    def __init__(self, tile: "Tile", count: float, depth: float) -> None:
        self.tile, self.asm = tile, Assembly(Isa.DSP)
        x, w = tile.operands
        held, passing = (x, w) if x.count <= w.count else (w, x)
        self._group = min(ceil_div(_CHAIN, held.count), passing.count)
        names = (f"s{number}" for number in itertools.count())
        self._sums = np.array([[next(names) for _ in range(w.count)] for _ in range(x.count)])
        self._by_held = self._sums if held is x else self._sums.T
        self._pairs = [(next(names), next(names)) for _ in range(held.count + self._group)]
        # Only the M7 is faster with VMLA than with a multiplication and an addition.
        self._products = [] if tile.core.pipeline == "m7" else [next(names), next(names)]
        walk, unrolling = Walk(self.asm, count, int(next(names)[1:])), _unrolling(tile)
        self._span = unrolling if (unrolling - 1) * max(abs(x.step), abs(w.step)) <= _REACH else 1
        assert self._span > 1 or not w.is_half
        with walk.tiles(x.count, {X: x.stride, Y: 4 * tile.y_strides[0]}):
            self.asm("mov lr, #0")
            self.asm(*(f"vmov s{n}, s{n + 1}, lr, lr" for n in range(0, round_up(self._sums.size, 2), 2)))
            pointers = list(_POINTERS)
            self._held, self._passing = (_Stream(self.asm, each, pointers, self._span) for each in (held, passing))
            walk.along_depth(depth, tile.depth is not None, unrolling, self._steps)
            self._finish()

    def _steps(self, count: int) -> None:
        span = min(count, self._span)
        for _ in range(count // span):
            for k in range(0, span, 2):
                self._multiply(range(k, min(k + 2, span)))
            self._held.advance(span)
            self._passing.advance(span)

    def _multiply(self, steps: range) -> None:
        held, passing = self._pairs[: -self._group], self._pairs[-self._group :]
        for first in range(0, self._passing.operand.count, self._group):
            group = list(zip(range(first, self._passing.operand.count), passing, strict=False))
            loads = [(self._held, *each) for each in enumerate(held) if not first]
            loads += [(self._passing, *each) for each in group]
            for stream, item, registers in loads:
                stream.load(item, steps, registers)
            for stream, _, registers in loads:
                stream.widen(registers)
            self._accumulate(
                [
                    (self._by_held[index, item], one[k], other[k])
                    for k in range(len(steps))
                    for item, other in group
                    for index, one in enumerate(held)
                ]
            )

    def _accumulate(self, terms: list[tuple[str, str, str]]) -> None:
        if not self._products:
            self.asm(*(f"vmla.f32 {total}, {a}, {b}" for total, a, b in terms))
            return
        for first in range(0, len(terms), 2):  # an M4 stalls if the very next instruction needs a result
            both = list(zip(self._products, terms[first:], strict=False))
            self.asm(*(f"vmul.f32 {product}, {a}, {b}" for product, (_, a, b) in both))
            self.asm(*(f"vadd.f32 {total}, {total}, {product}" for product, (total, _, _) in both))

    def _finish(self) -> None:
        asm, finish, spares = self.asm, self.tile.finish, itertools.cycle(itertools.chain(*self._pairs))
        for term, operation in enumerate(finish.operations):
            for column, sums in enumerate(self._sums.T):
                asm(f"vldr {(spare := next(spares))}, [{AFFINE}, #{4 * (column * finish.terms + term)}]")
                asm(*(f"{operation}.f32 {total}, {total}, {spare}" for total in sums))
        for limit, beyond in ((finish.low, "mi"), (finish.high, "gt")):  # neither holds for a NaN
            if math.isfinite(limit):
                asm.move("r4", int(np.float32(limit).view(np.int32)))
                asm(f"vmov {(spare := next(spares))}, r4")
                for total in self._sums.flat:
                    asm(f"vcmp.f32 {total}, {spare}", "vmrs APSR_nzcv, fpscr")
                    asm(f"it {beyond}", f"vmov{beyond}.f32 {total}, {spare}")
        address = Reach(asm, Y, "r5", _REACH)
        places = {total: 4 * int(np.dot(index, self.tile.y_strides)) for index, total in np.ndenumerate(self._sums)}
        for total in sorted(places, key=places.__getitem__):
            asm(f"vstr {total}, {address(places[total])}")
