"""The float tile on Helium, whose only multiply-add is fused, and which takes subnormal numbers for zero.

A vector's lanes are up to four columns, or rows, so that each sum still runs in the order of k. Gathers read them
where they lie: an embedding can then share the weights, and attention needs no copies. Spare lanes repeat the last.
"""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly

from .walk import AFFINE, Reach, Walk, X, Y

if TYPE_CHECKING:
    from .tile import Finish, Tile

LANES = 4
_REACH, _SCALAR_REACH = 508, 255  # of VLDRW, and of an LDR that moves its pointer
_POINTERS, _LANE_POINTER, _SCALARS = ("r4", "r5", "r6", "r7"), "r8", ("r9", "r10", "r11", "r12")
_UNROLLING = 4


def body(tile: "Tile", count: float, depth: float) -> Assembly:
    return _Writer(tile, count, depth).asm


def rough_cycles(tile: "Tile") -> float:
    """Of a step along the depth."""
    return 2 * (tile.rows if _lanes_are_columns(tile) else tile.columns) + 0.75 + tile.has_halves


def clip(asm: Assembly, finish: "Finish", sums: list[str], spare: str) -> None:
    """It changes r4. VMAXNM and VMINNM would drop a NaN."""
    for limit, comparison in ((finish.low, "{1}, {0}"), (finish.high, "{0}, {1}")):
        if math.isfinite(limit):
            asm.move("r4", int(np.float32(limit).view(np.int32)))
            asm(f"vdup.32 {spare}, r4")
            for total in sums:
                asm(f"vpt.f32 gt, {comparison.format(total, spare)}", f"vmovt {total}, {spare}")


def _lanes_are_columns(tile: "Tile") -> bool:
    return tile.has_halves or tile.columns > tile.rows or (tile.columns == tile.rows and tile.x_strides[0] != 1)


class _Writer:
    """The other operand's values pass through core registers, and each has a vector of sums."""

    def __init__(self, tile: "Tile", count: float, depth: float) -> None:
        self.tile, self.asm, self._by_columns = tile, Assembly(Isa.HELIUM), _lanes_are_columns(tile)
        x, w = tile.operands
        self._lanes, self._scalars = lanes, scalars = (w, x) if self._by_columns else (x, w)
        names = (f"q{number}" for number in itertools.count())
        self._sums = [next(names) for _ in range(scalars.count)]
        self._addresses = next(names)
        self._vectors = [next(names) for _ in range(2 if scalars.count == 1 else 3)]
        self._spares, self._values = itertools.cycle(self._vectors), itertools.cycle(_SCALARS)
        self._step = lanes.step * (1 + lanes.is_half)  # a word holds two halves
        asm, walk = self.asm, Walk(self.asm, count, 4 * int(next(names)[1:]))
        with walk.tiles(x.count, {X: x.stride, Y: 4 * tile.y_strides[0]}):
            asm.add(_LANE_POINTER, lanes.base, -self._step)
            if not self._are_neighbours(lanes.stride):
                self._offsets(lanes.stride)
                asm(f"vadd.i32 {self._addresses}, {self._addresses}, {_LANE_POINTER}")
                if abs(self._step) > _REACH:
                    asm.move(_LANE_POINTER, self._step)
            for index, total in enumerate(self._sums):
                asm.add(_POINTERS[index], scalars.base, index * scalars.stride)
                asm(f"vmov.i32 {total}, #0")
            walk.along_depth(depth, tile.depth is not None, _UNROLLING * (1 + (scalars.count == 1)), self._steps)
            self._finish()

    def _are_neighbours(self, stride: int) -> bool:
        return stride == 4 and self._lanes.count == LANES

    def _offsets(self, stride: int) -> None:
        """Of each lane, in `_addresses`."""
        asm, offsets = self.asm, self._addresses
        asm("mov r10, #0", f"vidup.u32 {offsets}, r10, #1")
        if self._lanes.count < LANES:
            spare = next(self._spares)
            asm(f"vmov.i32 {spare}, #{self._lanes.count - 1}", f"vmin.u32 {offsets}, {offsets}, {spare}")
        asm.move("r9", stride)
        asm(f"vmul.i32 {offsets}, {offsets}, r9")

    def _steps(self, count: int) -> None:
        for k in range(0, count, 2):
            vectors = self._next_vectors(min(count - k, 2))
            for pointer, total in zip(_POINTERS, self._sums, strict=False):
                values = self._next_values(pointer, len(vectors))
                self.asm(*(f"vfma.f32 {total}, {v}, {value}" for v, value in zip(vectors, values, strict=True)))

    def _next_vectors(self, count: int) -> list[str]:
        asm, vectors = self.asm, [next(self._spares) for _ in range(count)]
        pointer = _LANE_POINTER if self._are_neighbours(self._lanes.stride) else self._addresses
        for vector in vectors[-1:] if self._lanes.is_half else vectors:
            if abs(self._step) <= _REACH:
                asm(f"vldrw.u32 {vector}, [{pointer}, #{self._step}]!")
                continue
            if pointer == _LANE_POINTER:
                asm.add(pointer, pointer, self._step)
            else:
                asm(f"vadd.i32 {pointer}, {pointer}, {_LANE_POINTER}")
            asm(f"vldrw.u32 {vector}, [{pointer}]")
        if self._lanes.is_half:
            asm(f"vcvtb.f32.f16 {vectors[0]}, {vectors[1]}", f"vcvtt.f32.f16 {vectors[1]}, {vectors[1]}")
        return vectors

    def _next_values(self, pointer: str, count: int) -> list[str]:
        asm, step, values = self.asm, self._scalars.step, [next(self._values) for _ in range(count)]
        if count == 2 and step == 4:
            asm(f"ldrd {values[0]}, {values[1]}, [{pointer}], #8")
            return values
        for value in values:
            is_near = abs(step) <= _SCALAR_REACH
            asm(f"ldr {value}, [{pointer}]" + f", #{step}" * is_near)
            asm.add(pointer, pointer, 0 if is_near else step)
        return values

    def _finish(self) -> None:
        asm, finish = self.asm, self.tile.finish
        for term, operation in enumerate(finish.operations):
            for total, operand in zip(self._sums, self._terms(term), strict=True):
                asm(f"{operation}.f32 {total}, {total}, {operand}")
        clip(asm, finish, self._sums, next(self._spares))
        stride, lane_stride = (4 * each for each in self.tile.y_strides[:: 1 if self._by_columns else -1])
        if self._are_neighbours(lane_stride):
            address = Reach(asm, Y, "r5", _REACH)
            for index, total in enumerate(self._sums):
                asm(f"vstrw.32 {total}, {address(index * stride)}")
            return
        self._offsets(lane_stride)
        for index, total in enumerate(self._sums):
            asm.add(_POINTERS[index], Y, index * stride)
            asm(f"vstrw.32 {total}, [{_POINTERS[index]}, {self._addresses}]")

    def _terms(self, term: int) -> list[str]:
        """Loads the gains, or the biases, and returns the register for each vector of sums."""
        asm, stride = self.asm, 4 * self.tile.finish.terms
        if not self._by_columns:
            values = list(_SCALARS[: len(self._sums)])
            asm(*(f"ldr {value}, [{AFFINE}, #{index * stride + 4 * term}]" for index, value in enumerate(values)))
            return values
        if self._are_neighbours(stride):
            asm(f"vldrw.u32 {(spare := next(self._spares))}, [{AFFINE}]")
        else:
            if not term:
                self._offsets(stride)
            asm.add("r6", AFFINE, 4 * term)
            asm(f"vldrw.u32 {(spare := next(self._spares))}, [r6, {self._addresses}]")
        return [spare] * len(self._sums)
