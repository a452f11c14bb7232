"""Operators that only move int8: slices, transposes, concatenation, padding, and picking by constant indices."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel.tir_traversal import sequence
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .copies import Block, fill, fill_cost, stand_in


@dataclass(frozen=True)
class Rearrange(Operator):
    """Copies a block from each input to the output."""

    input_sizes: tuple[int, ...]
    blocks: tuple[Block, ...]
    size: int
    background: int | None = None  # for the bytes that no block covers
    kind = "copy"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        cost = sum(block.cost(core) for block in self.blocks)
        cost += 0 if self.background is None else fill_cost(self.size, core)
        yield Candidate(f"copy {core.isa.value}", cost, functools.partial(self._build, core.assembly_isa))

    def _build(self, isa: Isa) -> Kernel:
        inputs = [tirx.decl_buffer((size,), "int8", f"x{index}") for index, size in enumerate(self.input_sizes)]
        y = tirx.decl_buffer((self.size,), "int8", "y")
        filling = [] if self.background is None else [tirx.Evaluate(fill(self.size, isa)(y[0], self.background))]
        copies = [block.copy(x, y, isa) for block, x in zip(self.blocks, inputs, strict=True)]
        return Kernel(tirx.PrimFunc([*inputs, y], sequence(filling + copies)))


@dataclass(frozen=True, eq=False)
class Pick(Operator):
    """[outer, extent, inner] -> [outer, indices, inner]."""

    shape: tuple[int, int, int]
    indices: np.ndarray  # int32, each within the extent

    kind = "copy"

    @property
    def _block(self) -> Block:
        """For the first index, were it zero."""
        outer, _, inner = self.shape
        return Block.between(stand_in(*self.shape)[:, 0], stand_in(outer, len(self.indices), inner)[:, 0])

    def candidates(self, core: Core) -> Iterator[Candidate]:
        cost = len(self.indices) * (3 + self._block.cost(core))
        yield Candidate(f"copy {core.isa.value}, by index", cost, functools.partial(self._build, core.assembly_isa))

    def _build(self, isa: Isa) -> Kernel:
        (outer, extent, inner), count, i = self.shape, len(self.indices), ir.Var("pick", "int32")
        starts = (self.indices * inner).astype(np.uint16 if extent * inner <= 2**16 else np.int32)
        x = tirx.decl_buffer((outer * extent * inner,), "int8", "x")
        table = tirx.decl_buffer((count,), starts.dtype.name, "starts")
        y = tirx.decl_buffer((outer * count * inner,), "int8", "y")
        copy = self._block.copy(x, y, isa, (tirx.Cast("int32", table[i]), i * inner))
        return Kernel(tirx.PrimFunc([x, table, y], tirx.For(i, 0, count, tirx.ForKind.SERIAL, copy)), (starts,))
