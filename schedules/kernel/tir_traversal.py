"""Reading and rewriting TIR."""

from collections.abc import Callable
from typing import Any

import tvm_ffi
from tvm import ir, s_tir, tirx

ARITHMETIC = (
    *(tirx.Add, tirx.Sub, tirx.Mul, tirx.Div, tirx.Mod, tirx.FloorDiv, tirx.FloorMod, tirx.Min, tirx.Max),
    *(tirx.LShift, tirx.RShift, tirx.BitwiseAnd, tirx.BitwiseOr, tirx.BitwiseXor),
    *(tirx.EQ, tirx.NE, tirx.LT, tirx.LE, tirx.GT, tirx.GE, tirx.Select),
)


def collect(root: Any, kinds: type | tuple[type, ...]) -> list[Any]:
    """Every node of the given kinds, children first."""
    found: list[Any] = []
    tvm_ffi.structural_walk(root, (kinds, found.append))
    return found


def calls_to(root: Any, operator: str) -> list[ir.Call]:
    return [call for call in collect(root, ir.Call) if getattr(call.op, "name", None) == operator]


def map_accesses(body: tirx.Stmt, move: Callable[[ir.Var, list[ir.Expr]], tuple[ir.Var, list[ir.Expr]]]) -> tirx.Stmt:
    """Give every load and store the buffer and indices that `move` returns for its own."""

    def load(node: ir.TensorLoad) -> ir.Expr:
        return tirx.BufferLoad(*move(node.source, list(node.indices)))

    def store(node: tirx.BufferStore) -> tirx.Stmt:
        buffer, indices = move(node.buffer, list(node.indices))
        return tirx.BufferStore(buffer, node.value, indices)

    return tvm_ffi.structural_map(body, [(ir.TensorLoad, load), (tirx.BufferStore, store)])


def sequence(statements: list[tirx.Stmt]) -> tirx.Stmt:
    """The statements as one flat sequence."""
    flat = [
        s for statement in statements for s in (statement.seq if isinstance(statement, tirx.SeqStmt) else [statement])
    ]
    return tirx.SeqStmt(flat) if len(flat) > 1 else flat[0] if flat else tirx.Evaluate(0)


def with_root_block(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """Stock TVM builds a Relax call only of a function in this form."""
    if isinstance(function.body, s_tir.SBlockRealize):
        return function
    root = s_tir.SBlock([], [], [], "root", function.body)
    return function.with_body(s_tir.SBlockRealize([], True, root)).with_attr("s_tir", True)


def without_blocks(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """As plain loops and allocations, which cannot be scheduled."""
    if not collect(function.body, s_tir.SBlock):
        return function
    passes = [
        s_tir.transform.LowerInitBlock(),
        s_tir.transform.ConvertBlocksToOpaque(),
        s_tir.transform.LowerMatchBuffer(),
        s_tir.transform.LowerOpaqueBlock(),
    ]
    return ir.transform.Sequential(passes)(ir.IRModule({"main": function}))["main"]


def shape_of(buffer: ir.Var) -> tuple[int, ...]:
    return tuple(int(extent) for extent in buffer.ty.shape)


def dtype_of(value: ir.Expr) -> str:
    """The element type of a scalar, a buffer or a Relax tensor."""
    return str(value.ty.dtype)
