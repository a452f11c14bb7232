"""TVM's legalisation of Relax operators to TIR."""

from collections.abc import Callable
from typing import Any

from tvm import ir, relax, te, topi


def legalise_operators() -> ir.transform.Pass:
    legalisers = {"relax.take": _take, "relax.cumsum": _scan(topi.cumsum), "relax.cumprod": _scan(topi.cumprod)}
    passes = [relax.transform.DecomposeOpsForInference(), relax.transform.LegalizeOps(legalisers)]
    return ir.transform.Sequential(passes, name="tvm_tiny.legalise_operators")


def _scan(compute: Callable[..., te.Tensor]) -> Callable[[relax.BlockBuilder, ir.Call], ir.Expr]:
    """TVM leaves scans to a pass that needs one of its own targets."""
    return lambda builder, call: builder.call_te(
        compute, call.args[0], call.attrs.axis, str(call.ty.dtype), call.attrs.exclusive
    )


def _take(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    """TVM prints a warning about each unchecked take. Ours get their check later, from `guard_indices`."""
    if call.attrs.mode != "fast" or call.attrs.axis is None:
        return builder.call_te(topi.take, *call.args, call.attrs.axis, mode=call.attrs.mode)
    axis = call.attrs.axis % call.args[0].ty.ndim

    def take(data: te.Tensor, indices: te.Tensor) -> te.Tensor:
        def element(*at: Any) -> ir.Expr:
            end = axis + len(indices.shape)
            return data(*at[:axis], indices(*at[axis:end]), *at[end:])

        return te.compute(list(call.ty.shape.values), element, name="take")

    return builder.call_te(take, *call.args)
