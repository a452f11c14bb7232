"""Microkernels that move bytes and change none."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel

from .copy_assembly import COPYING_ISAS, MOST_AXES, copy_runs, fill_bytes

Axis = tuple[int, int, int]  # count, step in the source, step in the target

_CALL_COST = 5
_PORTABLE_BYTE_COST, _PORTABLE_RUN_COST = 4, 5


@dataclass(frozen=True)
class Block:
    """Runs of bytes that lie regularly in both a source and a target. No step is negative."""

    source: int  # the first byte
    target: int
    axes: tuple[Axis, ...]  # the innermost last
    run_bytes: int

    @classmethod
    def between(cls, source: np.ndarray, target: np.ndarray) -> "Block":
        """For two views of one shape, each of a stand-in array of bytes."""
        merged = [(1, 1, 1)]
        for count, *steps in reversed(list(zip(source.shape, source.strides, target.strides, strict=True))):
            inner, *inner_steps = merged[0]
            if steps == [inner * step for step in inner_steps]:
                merged[0] = (count * inner, inner_steps[0], inner_steps[1])
            elif count > 1:
                merged.insert(0, (count, steps[0], steps[1]))
        return cls(_first_byte(source), _first_byte(target), tuple(merged[:-1]), merged[-1][0])

    def cost(self, core: Core) -> Estimate:
        (outer, inner), isa = self._split(), core.assembly_isa
        if isa not in COPYING_ISAS:
            call = math.prod(axis[0] for axis in inner) * (_PORTABLE_RUN_COST + _PORTABLE_BYTE_COST * self.run_bytes)
            return math.prod(axis[0] for axis in outer) * (_CALL_COST + call)
        return math.prod(axis[0] for axis in outer) * (_CALL_COST + copy_runs(self.run_bytes, inner, isa).cost(core))

    def copy(self, x: ir.Var, y: ir.Var, isa: Isa, shifts: Sequence[ir.Expr | int] = (0, 0)) -> tirx.Stmt:
        """Between flat buffers. `shifts` move the block within each."""
        (outer, _), kernel = self._split(), self.microkernel(isa)
        source, target = self.source + shifts[0], self.target + shifts[1]
        return _loops(outer, lambda i, j: tirx.Evaluate(kernel(x[source + i], y[target + j])))

    def microkernel(self, isa: Isa) -> Microkernel:
        """(x, y), at the block's first bytes. It copies all of a block that has no more than MOST_AXES."""
        return _microkernel(self.run_bytes, self._split()[1], isa)

    def _split(self) -> tuple[tuple[Axis, ...], tuple[Axis, ...]]:
        """The axes around the microkernel, and those within it."""
        return self.axes[:-MOST_AXES], self.axes[-MOST_AXES:]


def stand_in(*shape: int) -> np.ndarray:
    """An array of bytes whose views say where their elements lie."""
    return np.empty(shape, np.int8)


def fill(size: int, isa: Isa) -> Microkernel:
    """(y, value)"""

    @T.prim_func
    def definition(y: T.Buffer((size,), "int8"), value: T.int32) -> None:
        for k in range(size):
            y[k] = T.Cast("int8", value)

    return Microkernel("fill_bytes", definition, fill_bytes(size, isa) if isa in COPYING_ISAS else None)


def fill_cost(size: int, core: Core) -> Estimate:
    isa = core.assembly_isa
    return _CALL_COST + (fill_bytes(size, isa).cost(core) if isa in COPYING_ISAS else _CALL_COST + size)


def _first_byte(view: np.ndarray) -> int:
    return 0 if view.base is None else view.ctypes.data - view.base.ctypes.data


def _microkernel(run_bytes: int, axes: tuple[Axis, ...], isa: Isa) -> Microkernel:
    x, y = (
        tirx.decl_buffer((run_bytes + sum((axis[0] - 1) * axis[side] for axis in axes),), "int8", name)
        for side, name in ((1, "x"), (2, "y"))
    )
    body = _loops((*axes, (run_bytes, 1, 1)), lambda i, j: tirx.BufferStore(y, x[i], [j]))
    assembly = copy_runs(run_bytes, axes, isa) if isa in COPYING_ISAS else None
    return Microkernel("copy_runs", tirx.PrimFunc([x, y], body), assembly)


def _loops(axes: Sequence[Axis], body: Callable[[ir.Expr | int, ir.Expr | int], tirx.Stmt]) -> tirx.Stmt:
    """`body` takes the offsets in the source and the target."""
    indices = [ir.Var(f"i{depth}", "int32") for depth in range(len(axes))]
    offsets = (sum(index * axis[side] for index, axis in zip(indices, axes, strict=True)) for side in (1, 2))
    statement = body(*offsets)
    for index, (count, _, _) in zip(reversed(indices), reversed(axes), strict=True):
        statement = tirx.For(index, 0, count, tirx.ForKind.SERIAL, statement)
    return statement
