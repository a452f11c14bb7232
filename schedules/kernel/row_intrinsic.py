"""The schedule of operators that treat each row alike: tile the rows, and tensorize each tile."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import tvm_ffi
from tvm import ir, s_tir, tirx
from tvm.script.ir_builder import IRBuilder
from tvm.script.ir_builder import tirx as tir_builder

from . import script as T
from .assembly import Assembly
from .descriptions import can_describe, described
from .microkernel import Microkernel
from .row_steps import in_steps
from .tir_traversal import collect, dtype_of, map_accesses, sequence, shape_of


@dataclass(frozen=True, eq=False)
class RowIntrinsic:
    """A family of tensor intrinsics, one for each number of rows, made from the definition of one row.

    `row` takes `streamed` input rows, then operands that all rows share, then the output row, and last, if it or
    the assembly needs one, a buffer named `scratch`. Its microkernels take the same for consecutive rows.
    """

    name: str
    row: tirx.PrimFunc
    streamed: int = 1
    assembly: Callable[[int], Assembly] | None = None  # the body for a tile of so many rows
    tile: Callable[[int], tirx.PrimFunc] | None = None  # a twin for so many rows that beats a loop over `row`

    @property
    def _output(self) -> int:
        return len(self.row.params) - (2 if self.row.params[-1].name == "scratch" else 1)

    @functools.cached_property
    def _description(self) -> tirx.PrimFunc:
        return described(self.row)

    def microkernel(self, rows: int) -> Microkernel:
        if self.tile:
            definition = self.tile(rows)
        else:
            operands, index = self._operands(rows), ir.Var("row", "int32")
            loop = tirx.For(index, 0, rows, tirx.ForKind.SERIAL, self._row_body(operands, index))
            definition = tirx.PrimFunc(operands, loop)
        return Microkernel(self.name, definition, self.assembly(rows) if self.assembly else None)

    def schedule(self, rows: int, tile: int, needed: ir.Expr | None = None) -> tirx.PrimFunc:
        """The layer for `rows` rows, `tile` at a time, and then the rows that are left over.

        With `needed`, it stops soon after that many. Tensorize matches neither a loop of such a length nor a row
        that branches, so those layers call the microkernels directly.
        """
        tile = min(tile, rows)
        if needed is not None or not can_describe(self.row):
            operands = self._operands(rows)
            return self._with_scratch(operands, self._calls(operands, rows, tile, needed))
        whole = rows - rows % tile
        spans = [(0, whole, tile)] + ([(whole, rows - whole, rows - whole)] if rows > whole else [])
        schedule = s_tir.Schedule(self._definition(rows, [(start, count) for start, count, _ in spans]))
        for start, _, size in spans:
            target = schedule.get_sblock(f"rows_from_{start}")
            if size > 1:
                _, target = schedule.split(schedule.get_loops(target)[0], [None, size])
            schedule.tensorize(target, self.register(size, size))
        return self._with_scratch(list(schedule.mod["main"].params), schedule.mod["main"].body)

    def register(self, rows: int, tile: int) -> str:
        """The name of the intrinsic for a loop over so many of `row_block`, or for one such block."""
        buffers = self._operands(rows, movable=True)
        calls = self._calls(buffers, rows, tile, None)
        buffers += self.variables(movable=True)
        implementation = tirx.PrimFunc(buffers, self._block("root", buffers, calls))
        description = self._definition(rows, [(0, rows)], movable=True)
        if rows == 1:
            operands, variables = self._operands(1, movable=True), self.variables(movable=True)
            body = self._row_body(operands, tirx.const(0, "int32"), variables)
            description = tirx.PrimFunc(operands + variables, self._block("root", operands + variables, body))
        name = f"tvm_tiny.{self.name}_{tvm_ffi.structural_hash([description, implementation]):016x}"
        s_tir.TensorIntrin.register(name, description, implementation, override=True)
        return name

    def row_block(
        self, name: str, operands: list[ir.Var], variables: list[ir.Var], row: ir.Expr, start: int = 0
    ) -> s_tir.SBlockRealize:
        """What the row `start + row` computes, as schedulable TIR. Tensorize needs a loop that starts from zero."""
        axis = ir.Var("v_row", row.ty)
        domain = tirx.IterVar(ir.Range(0, operands[self._output].ty.shape[0] - start), axis, tirx.IterVar.DataPar)
        body = self._row_body(operands, axis + start, variables)
        return self._block(name, operands + variables, body, (domain, row, start))

    def variables(self, movable: bool = False) -> list[ir.Var]:
        """Those of a row. Tensorize matches no allocation, so they become buffers of the whole function."""
        return [_like(allocation.buffer, movable) for allocation in collect(self._description.body, tirx.AllocBuffer)]

    def _definition(self, rows: int, spans: Sequence[tuple[int, int]], movable: bool = False) -> tirx.PrimFunc:
        """A loop of row blocks for each span, which is a first row and a count."""
        operands, variables = self._operands(rows, movable), self.variables(movable)
        loops = []
        for start, count in spans:
            index = ir.Var("row", "int32")
            block = self.row_block(f"rows_from_{start}", operands, variables, index, start)
            loops.append(tirx.For(index, 0, count, tirx.ForKind.SERIAL, block))
        return tirx.PrimFunc(operands + variables, self._block("root", operands + variables, sequence(loops)))

    def _calls(self, operands: list[ir.Var], rows: int, tile: int, needed: ir.Expr | None) -> tirx.Stmt:
        microkernel = functools.cache(self.microkernel)

        def call(first: ir.Expr | int, count: int) -> None:
            firsts = [_first(buffer, first if self._is_streamed(i) else 0) for i, buffer in enumerate(operands)]
            T.evaluate(microkernel(count)(*firsts))

        with IRBuilder() as builder, tir_builder.prim_func():
            in_steps(rows, tile, needed, call)
        return builder.get().body

    def _with_scratch(self, buffers: list[ir.Var], body: tirx.Stmt) -> tirx.PrimFunc:
        """The function from the inputs to the output, which allocates the other buffers."""
        count = self._output + 1
        inner = body.block.body if isinstance(body, s_tir.SBlockRealize) else body
        root = s_tir.SBlock([], [], [], "root", inner, alloc_buffers=buffers[count:])
        return tirx.PrimFunc(buffers[:count], s_tir.SBlockRealize([], True, root)).with_attr("s_tir", True)

    def _is_streamed(self, position: int) -> bool:
        return position < self.streamed or position == self._output

    def _operands(self, rows: int, movable: bool = False) -> list[ir.Var]:
        return [
            _like(parameter, movable, *([rows] if self._is_streamed(position) else []))
            for position, parameter in enumerate(self.row.params)
        ]

    def _row_body(self, operands: list[ir.Var], row: ir.Expr, variables: list[ir.Var] | None = None) -> tirx.Stmt:
        """As a description, if it is given the variables."""
        source = self.row if variables is None else self._description
        moved = {old: (operands[i], [row] if self._is_streamed(i) else []) for i, old in enumerate(source.params)}
        if variables:
            allocations = collect(source.body, tirx.AllocBuffer)
            moved |= {old.buffer: (new, []) for old, new in zip(allocations, variables, strict=True)}

        def move(buffer: ir.Var, indices: list[ir.Expr]) -> tuple[ir.Var, list[ir.Expr]]:
            target, leading = moved.get(buffer, (buffer, []))
            return target, leading + indices

        def without_allocations(node: tirx.SeqStmt) -> tirx.Stmt:
            return sequence([statement for statement in node.seq if not isinstance(statement, tirx.AllocBuffer)])

        body = map_accesses(source.body, move)
        if variables:
            body = tvm_ffi.structural_map(body, (tirx.SeqStmt, without_allocations))
        return _with_fresh_loops(body)

    def _block(
        self, name: str, buffers: list[ir.Var], body: tirx.Stmt, row: tuple[tirx.IterVar, ir.Expr, int] | None = None
    ) -> s_tir.SBlockRealize:
        """A block that reads the inputs and writes the rest: one row of each streamed buffer, or all of it."""
        regions = []
        for position, buffer in enumerate(buffers):
            ranges = [ir.Range(0, extent) for extent in shape_of(buffer)]
            if row and self._is_streamed(position):
                ranges[0] = ir.Range.from_min_extent(row[0].var + row[2], 1)
            regions.append(tirx.BufferRegion(buffer, ranges))
        block = s_tir.SBlock([row[0]] if row else [], regions[: self._output], regions[self._output :], name, body)
        return s_tir.SBlockRealize([row[1]] if row else [], True, block)


def _like(buffer: ir.Var, movable: bool, *leading: int) -> ir.Var:
    """A buffer of the same kind. A movable one has a free offset, so that it matches a part of a larger buffer.

    Its rows' stride is stated, so that TVM refuses a buffer which a schedule has padded.
    """
    shape = (*leading, *shape_of(buffer))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))] if movable and leading else None
    options = {"strides": strides, "scope": buffer.scope(), "offset_factor": int(movable)}
    return tirx.decl_buffer(shape, dtype_of(buffer), buffer.name, **options)


def _first(buffer: ir.Var, row: ir.Expr | int = 0) -> ir.Expr:
    return tirx.BufferLoad(buffer, [row] + [0] * (len(shape_of(buffer)) - 1))


def _with_fresh_loops(body: tirx.Stmt) -> tirx.Stmt:
    """A copy with loop variables of its own: a function may define each variable only once."""
    fresh = {loop.loop_var: ir.Var(loop.loop_var.name, loop.loop_var.ty) for loop in collect(body, tirx.For)}
    return tvm_ffi.structural_map(body, (ir.Var, lambda variable: fresh.get(variable, variable)))
