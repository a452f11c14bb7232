"""A layer that computes only as many tokens as its last input says."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, map_accesses, shape_of, without_blocks
from tvm_tiny.schedules.operator import Candidate, Kernel, Kind, Operator

from .rows import rows_of, sweep_of, with_positions, with_rows

_TIERS = (16, 64, 256, 1024)  # positions; each tier costs a kernel's code


@dataclass(frozen=True, eq=False)
class Shortened(Operator):
    """The operator's inputs, then int32 [1], from 1 to `window`. The rows of later tokens hold anything afterwards.

    Its candidates are the operator's, in the same order, with the cost of a full window.
    """

    operator: Operator
    window: int
    rows: int  # of the operator, a multiple of the window

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return self.operator.kind

    def candidates(self, core: Core) -> Iterator[Candidate]:
        for whole in self.operator.candidates(core):
            build = functools.partial(self._build, whole, core)
            yield dataclasses.replace(whole, name=f"{whole.name}, by length", build=build, build_prefix=None)

    def _build(self, whole: Candidate, core: Core) -> Kernel:
        length = tirx.decl_buffer((1,), "int32", "length")
        if whole.build_prefix:
            kernel = whole.build_prefix(length[0] * (self.rows // self.window))
        elif sweep_of(self.operator):
            kernel = self._in_tiers(whole, core, length[0])
        else:
            kernel = self._token_by_token(whole, core, length[0])
        parameters = list(kernel.function.params)
        parameters.insert(len(parameters) - len(kernel.constants) - 1, length)
        function = tirx.PrimFunc(parameters, kernel.function.body, attrs=kernel.function.attrs)
        return dataclasses.replace(kernel, function=function)

    def _token_by_token(self, whole: Candidate, core: Core, length: ir.Expr) -> Kernel:
        rows = rows_of(self.operator)
        assert rows
        kernel = next(_like(whole, with_rows(self.operator, self.rows // self.window), core)).build()
        inner, token = list(kernel.function.params), ir.Var("token", "int32")
        is_streamed = [position < rows.streamed or position == len(inner) - 1 for position in range(len(inner))]
        sizes = [math.prod(shape_of(buffer)) for buffer in inner]
        outer = [
            tirx.decl_buffer((size * self.window if streams else size,), dtype_of(buffer), buffer.name)
            for buffer, size, streams in zip(inner, sizes, is_streamed, strict=True)
        ]
        starts = [token * size if streams else 0 for size, streams in zip(sizes, is_streamed, strict=True)]
        loop = tirx.For(token, 0, length, tirx.ForKind.SERIAL, _applied(kernel.function, outer, starts))
        in_place = tuple(position for position in kernel.in_place if is_streamed[position])
        return Kernel(tirx.PrimFunc(outer, loop), kernel.constants, in_place)

    def _in_tiers(self, whole: Candidate, core: Core, length: ir.Expr) -> Kernel:
        """A convolution's loops are made for its size, so it gets further kernels for a few shorter ones."""
        full = whole.build()
        outer = [
            tirx.decl_buffer((math.prod(shape_of(buffer)),), dtype_of(buffer), buffer.name)
            for buffer in full.function.params
        ]
        starts = [0] * len(outer)
        body = _applied(full.function, outer, starts)
        for positions in (size for size in reversed(_TIERS) if 2 * size <= self.window):
            kernels = (each.build() for each in _like(whole, with_positions(self.operator, positions), core))
            if tier := next((kernel for kernel in kernels if _stands_in_for(kernel, full)), None):
                body = tirx.IfThenElse(length <= positions, _applied(tier.function, outer, starts), body)
        return dataclasses.replace(full, function=tirx.PrimFunc(outer, body))


def _like(whole: Candidate, part: Operator, core: Core) -> Iterator[Candidate]:
    """Those with the same weights: the same kernel first, and then the fastest."""
    alike = [each for each in part.candidates(core) if each.weight_format == whole.weight_format]
    return iter(sorted(alike, key=lambda each: (each.name != whole.name, each.cost)))


def _stands_in_for(tier: Kernel, full: Kernel) -> bool:
    """Whether it shares the constants, and bears every overlap of input and output that the arena may plan."""
    trails = full.lead is None or (tier.lead is not None and tier.lead <= full.lead)
    shares = len(tier.constants) == len(full.constants) and all(map(np.array_equal, tier.constants, full.constants))
    return shares and trails and set(full.in_place) <= set(tier.in_place)


def _applied(function: tirx.PrimFunc, buffers: Sequence[ir.Var], starts: Sequence[ir.Expr | int]) -> tirx.Stmt:
    """The function's body, working on flat buffers from these elements on."""
    places = {old: (new, start) for old, new, start in zip(function.params, buffers, starts, strict=True)}

    def move(buffer: ir.Var, indices: list[ir.Expr]) -> tuple[ir.Var, list[ir.Expr]]:
        if buffer not in places:
            return buffer, indices
        offset: ir.Expr | int = 0
        for index, extent in zip(indices, shape_of(buffer), strict=True):
            offset = offset * extent + index
        return places[buffer][0], [places[buffer][1] + offset]

    return map_accesses(without_blocks(function).body, move)
