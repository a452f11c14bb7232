"""Indices that come from data, and so may lie outside their buffer."""

from collections.abc import Callable

from tvm import ir, tirx

from .tir_traversal import collect, dtype_of, map_accesses, shape_of

CHECKED_INDEX = "tirx.tvm_tiny.checked_index"


def _clamp(call: ir.Call) -> ir.Expr:
    """What stock TVM makes of the check, having no status to return."""
    index, extent = call.args
    return tirx.Cast("int32", tirx.max(tirx.min(index, extent - 1), 0))


ir.register_op_attr(CHECKED_INDEX, "TCallEffectKind", tirx.CallEffectKind.Pure.value)
ir.register_op_attr(CHECKED_INDEX, "TScriptPrinterName", "checked_index")
tirx.register_intrin_lowering(CHECKED_INDEX, "default", f=_clamp)


def checked_index(index: ir.Expr, extent: int) -> ir.Expr:
    """The index as int32 if it is in [0, extent). Otherwise 0, and the run ends with an error after this layer.

    For use in a layer's own function, not in a microkernel.
    """
    return tirx.call_intrin("int32", CHECKED_INDEX, tirx.Cast("int64", index), extent)


def guard_indices(function: tirx.PrimFunc, guard: Callable[[ir.Expr, int], ir.Expr]) -> tirx.PrimFunc:
    """Pass every index that depends on loaded data through `guard`, with the extent of its axis."""

    def guarded(buffer: ir.Var, indices: list[ir.Expr]) -> tuple[ir.Var, list[ir.Expr]]:
        return buffer, [
            tirx.Cast(dtype_of(index), guard(index, extent)) if collect(index, ir.TensorLoad) else index
            for index, extent in zip(indices, shape_of(buffer), strict=True)
        ]

    return function.with_body(map_accesses(function.body, guarded))
