"""TVM's legalisation of Relax operators to TIR, with our own where that is wrong, may crash or needs its runtime."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from tvm import ir, relax, te, tirx, topi

from tvm_tiny.relay_passes.graph.dataflow import literal, operator_name, tensor_shape
from tvm_tiny.schedules.general.top_k import top_k_indices
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

_Legaliser = Callable[[relax.BlockBuilder, ir.Call], ir.Expr]


def legalise_operators() -> ir.transform.Pass:
    legalisers = {
        "argmax": _arg_extreme(operator.gt),
        "argmin": _arg_extreme(operator.lt),
        "cumprod": _scan(topi.cumprod),
        "cumsum": _scan(topi.cumsum),
        "divide": _division(tirx.div),
        "floor_divide": _division(tirx.floordiv),
        "floor_mod": _floor_mod,
        "mod": _division(tirx.truncmod),
        "nn.log_softmax": _log_softmax,
        "nn.rms_norm": _rms_norm,
        "power": _power,
        "take": _take,
        "topk": _top_k,
    }
    legalise = relax.transform.LegalizeOps({f"relax.{name}": function for name, function in legalisers.items()})
    passes = [relax.transform.DecomposeOpsForInference(), legalise]
    return ir.transform.Sequential(passes, name="tvm_tiny.legalise_operators")


def _as_tvm_does(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    return call.op.get_attr("FLegalize")(builder, call)


def _elementwise(builder: relax.BlockBuilder, call: ir.Call, element: Callable[..., ir.Expr]) -> ir.Expr:
    def compute(*tensors: te.Tensor) -> te.Tensor:
        def at(*index: Any) -> ir.Expr:
            places = [zip(x.shape, index[len(index) - x.ndim :], strict=True) for x in tensors]
            return element(*(x(*(0 if int(n) == 1 else i for n, i in p)) for x, p in zip(tensors, places, strict=True)))

        return te.compute(list(call.ty.shape.values), at, name=operator_name(call))

    return builder.call_te(compute, *call.args, primfunc_name_hint=operator_name(call))


def _division(divide: Callable[[ir.Expr, ir.Expr], ir.Expr]) -> _Legaliser:
    """An integer divided by zero gives zero, as on Cortex-M, and the least one divided by -1 wraps. x86 would trap."""

    def legalise(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
        dtype, known = dtype_of(call), literal(call.args[1])
        if "int" not in dtype or (known is not None and not np.isin(known, (0, -1)).any()):
            return _as_tvm_does(builder, call)
        zero, is_quotient = tirx.const(0, dtype), operator_name(call).endswith("divide")

        def element(a: ir.Expr, b: ir.Expr) -> ir.Expr:
            result = divide(a, b)
            if dtype.startswith("int"):
                negated = tirx.if_then_else(a == tirx.min_value(dtype), a, zero - a)
                result = tirx.if_then_else(b == tirx.const(-1, dtype), negated if is_quotient else zero, result)
            return tirx.if_then_else(b == zero, zero, result)

        return _elementwise(builder, call, element)

    return legalise


def _floor_mod(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    """For floats TVM takes a - floor(a / b) b, which rounds twice and fails for an infinite b."""

    def element(a: ir.Expr, b: ir.Expr) -> ir.Expr:
        rest, zero = tirx.fmod(a, b), tirx.const(0, dtype_of(a))
        is_opposed = tirx.any(tirx.all(rest < zero, b > zero), tirx.all(rest > zero, b < zero))
        return tirx.if_then_else(is_opposed, rest + b, tirx.copysign(rest, b))

    return _division(tirx.floormod)(builder, call) if "int" in dtype_of(call) else _elementwise(builder, call, element)


def _power(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    """The usual exponents need no C library. `tirx.pow` warns of others on standard error."""
    known = literal(call.args[1])
    exponent = known.item() if known is not None and known.size == 1 else math.nan

    def element(base: ir.Expr, power: ir.Expr) -> ir.Expr:
        if abs(exponent) not in (0.5, 1, 2, 3, 4):
            return tirx.call_intrin(dtype_of(base), "tirx.pow", base, power)
        whole = int(abs(exponent))
        result = functools.reduce(operator.mul, [base] * whole) if whole else tirx.sqrt(base)
        return result if exponent > 0 else tirx.const(1, dtype_of(base)) / result

    return _as_tvm_does(builder, call) if "int" in dtype_of(call) else _elementwise(builder, call, element)


def _log_softmax(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    """The largest element's 1 is kept out of the sum, or it would swallow a rest below 1e-7."""

    def log_softmax(x: te.Tensor) -> te.Tensor:
        axis, zero, one = call.attrs.axis, tirx.const(0, dtype_of(call)), tirx.const(1, dtype_of(call))
        below = topi.subtract(x, topi.max(x, axis, keepdims=True))
        peaks = te.compute(x.shape, lambda *at: tirx.Select(below(*at) == zero, one, zero), name="peaks")
        others = te.compute(
            x.shape, lambda *at: tirx.Select(below(*at) == zero, zero, tirx.exp(below(*at))), name="others"
        )
        count, rest = (topi.sum(terms, axis, keepdims=True) for terms in (peaks, others))
        total = te.compute(rest.shape, lambda *at: tirx.log1p(count(*at) - one + rest(*at)), name="log_total")
        return topi.subtract(below, total)

    return builder.call_te(log_softmax, call.args[0])


def _rms_norm(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    """TVM's needs an axis that is not normalised."""
    if len(call.attrs.axes) < call.ty.ndim:
        return _as_tvm_does(builder, call)
    axes = [int(axis) % call.ty.ndim + 1 for axis in call.attrs.axes]
    row = relax.op.nn.rms_norm(relax.op.expand_dims(call.args[0], 0), call.args[1], axes, call.attrs.epsilon)
    return relax.op.squeeze(_as_tvm_does(builder, builder.normalize(row)), 0)


def _arg_extreme(beats: Callable[[ir.Expr, ir.Expr], ir.Expr]) -> _Legaliser:
    """TVM answers -1 where no element beats the least value of the type, as in an int8 row that is all -128."""

    def combine(best: Any, candidate: Any) -> tuple[ir.Expr, ...]:
        wins = tirx.any(best[0] < 0, beats(candidate[1], best[1]))
        return tuple(tirx.Select(wins, new, old) for old, new in zip(best, candidate, strict=True))

    reduce = te.comm_reducer(combine, lambda index, value: (tirx.const(-1, index), tirx.const(0, value)))

    def legalise(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
        def arg_extreme(x: te.Tensor) -> te.Tensor:
            x, axis = (
                (topi.reshape(x, [math.prod(x.shape)]), 0) if call.attrs.axis is None else (x, call.attrs.axis % x.ndim)
            )
            along, others = te.reduce_axis((0, x.shape[axis]), "along"), [*x.shape[:axis], *x.shape[axis + 1 :]]
            index, _ = te.compute(
                others, lambda *at: reduce((along.var, x(*at[:axis], along, *at[axis:])), along), name="best"
            )
            return topi.reshape(topi.cast(index, dtype_of(call)), list(call.ty.shape.values))

        return builder.call_te(arg_extreme, call.args[0])

    return legalise


def _top_k(builder: relax.BlockBuilder, call: ir.Call) -> ir.Expr:
    if call.attrs.ret_type != "indices" or dtype_of(call) != "int64":
        return _as_tvm_does(builder, call)
    shape, axis = tensor_shape(call.args[0]), call.attrs.axis % call.ty.ndim
    rows = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    function = top_k_indices(rows, dtype_of(call.args[0]), call.attrs.k, largest=call.attrs.largest)
    result = relax.TensorType((rows[0], call.attrs.k, rows[2]), "int64")
    best = relax.call_tir(builder.add_func(function, "top_k"), [relax.op.reshape(call.args[0], rows)], result)
    return relax.op.reshape(best, tensor_shape(call))


def _scan(compute: Callable[..., te.Tensor]) -> _Legaliser:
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
