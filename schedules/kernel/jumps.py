"""`break` and `continue`, which TVM's lowering overlooks."""

import tvm_ffi
from tvm import tirx

from .tir_traversal import calls_to, collect

JUMPS = {"tirx.break_loop": "break", "tirx.continue_loop": "continue"}


def keeping_jumps(function: tirx.PrimFunc) -> tirx.PrimFunc:
    if not _jumps(function.body):
        return function
    return function.with_body(tvm_ffi.structural_map(function.body, (tirx.For, _keep_for_its_jumps)))


def _jumps(body: tirx.Stmt) -> bool:
    return bool(collect(body, (tirx.Break, tirx.Continue)) or any(calls_to(body, name) for name in JUMPS))


def _keep_for_its_jumps(loop: tirx.For) -> tirx.For:
    """TVM removes a loop of one step unless it is annotated. A `break` in it would then leave the loop around it."""
    if not _jumps(loop.body):
        return loop
    return tirx.For(loop.loop_var, loop.min, loop.extent, tirx.ForKind.SERIAL, loop.body, None, {"jumps": 1}, loop.step)
