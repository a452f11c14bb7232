"""TVM's lowering as far as plain loops over flat buffers, shielded from the rewrites that would change a result."""

import tvm_ffi
from tvm import ir, s_tir, tirx

from tvm_tiny.schedules.kernel.jumps import keeping_jumps
from tvm_tiny.schedules.kernel.tir_traversal import collect, dtype_of

_ROUNDED = (tirx.Add, tirx.Sub, tirx.Mul, tirx.Div, tirx.EQ, tirx.NE, tirx.LT, tirx.LE, tirx.GT, tirx.GE)
_HIDDEN = "tvm_tiny_hidden"


def lower_to_loops(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """It goes no further: there is no packed calling convention."""
    blocks = [
        s_tir.transform.LowerInitBlock(),
        s_tir.transform.ConvertBlocksToOpaque(),
        s_tir.transform.LowerMatchBuffer(),
        s_tir.transform.LowerOpaqueBlock(),
    ]
    loops = [
        tirx.transform.FlattenBuffer(),
        tirx.transform.NarrowDataType(32),
        tirx.transform.UnrollLoop(),
        tirx.transform.ConvertSSA(),
        tirx.transform.StmtSimplify(),
    ]
    offsets = [buffer.ty.elem_offset for buffer in function.params if tirx.is_buffer_var(buffer)]
    if free := {offset: tirx.const(0, dtype_of(offset)) for offset in offsets if isinstance(offset, ir.Var)}:
        function = tvm_ffi.structural_map(function, (ir.Var, lambda variable: free.get(variable, variable)))
    function = keeping_jumps(function)
    passes = blocks + loops if collect(function.body, s_tir.SBlock) else loops
    if has_floats := any(dtype_of(x).startswith("float") for x in collect(function.body, (ir.TensorLoad, tirx.Cast))):
        function = function.with_body(tvm_ffi.structural_map(function.body, (_ROUNDED, _hide_floats)))
    function = ir.transform.Sequential(passes)(ir.IRModule({"main": function}))["main"]
    return function.with_body(tvm_ffi.structural_map(function.body, (ir.Call, _reveal))) if has_floats else function


def _hide_floats(node: ir.Expr) -> ir.Expr:
    """TVM simplifies floats as if they were real numbers: (x + c) - c to x, and x == x to true."""
    if not dtype_of(node.a).startswith("float"):
        return node
    return _hidden(type(node)(_hidden(node.a, 0), _hidden(node.b, 1)), 2)


def _hidden(value: ir.Expr, tag: int) -> ir.Expr:
    return tirx.call_pure_extern(dtype_of(value), _HIDDEN, value, tag)


def _reveal(call: ir.Call) -> ir.Expr:
    is_ours = getattr(call.op, "name", None) == "tirx.call_pure_extern" and call.args[0].value == _HIDDEN
    return call.args[1] if is_ours else call
