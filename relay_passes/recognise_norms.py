"""Turns LayerNorm and RMSNorm that are spelt out in simpler operators into `nn.layer_norm` and `nn.rms_norm`."""

import math

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    Graph,
    constant,
    is_tensor,
    operator_name,
    rewrite_repeatedly,
    tensor_shape,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import real_constant, reduced_axes, scalar_constant
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.patterns.operands import either_order, padded_shape


@graph_pass()
class RecogniseNorms:
    """Finds x / sqrt(mean(x^2) + epsilon), where x may be centred first, and folds in the gamma and beta after it.

    A norm over inner axes gets transposes that make them the last. It declines types other than float32, and a
    rounding in between.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        main = module["main"]
        for rule in (_centre_first, _normalise_first, _recognise, _fold_affine, _move_axes_last):
            main = rewrite_repeatedly(main, rule)
        return with_main(module, main)


def _centre_first(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """TensorFlow writes x * factor + (beta - mean(x) * factor)."""
    for scaled, offset in either_order(graph.producer(variable, "add") if is_tensor(variable, "float32") else None):
        difference = graph.producer(offset, "subtract")
        for x, factor in either_order(graph.producer(scaled, "multiply")):
            for mean, other in either_order(graph.producer(difference.args[1], "multiply") if difference else None):
                is_mean = _kept_axes(graph, mean, "mean") and graph.bindings[mean].args[0].same_as(x)
                if difference and is_mean and other.same_as(factor):
                    return relax.op.add(relax.op.multiply(relax.op.subtract(x, mean), factor), difference.args[0])
    return None


def _normalise_first(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """TensorFlow and Flax write x * (rsqrt(...) * gamma)."""
    for x, factor in either_order(graph.producer(variable, "multiply") if is_tensor(variable, "float32") else None):
        for root, gamma in either_order(graph.producer(factor, "multiply")):
            is_of_rows = _base(graph, root, -0.5) is not None and tensor_shape(root)[-1:] == (1,)
            if is_of_rows and tensor_shape(x)[-1:] > (1,) and real_constant(graph, gamma) is not None:
                return relax.op.multiply(relax.op.multiply(x, root), gamma)
    return None


def _recognise(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    if not is_tensor(variable, "float32"):
        return None
    for numerator, radicand in _over_root(graph, variable):
        if tensor_shape(numerator) != tensor_shape(variable):
            continue
        for spread, other in either_order(graph.producer(radicand, "add")):
            epsilon = scalar_constant(graph, other)
            if epsilon is None or not 0 <= epsilon < math.inf:
                continue
            if (norm := _norm(graph, numerator, spread, epsilon)) is not None:
                return norm
    return None


def _over_root(graph: Graph, value: ir.Expr) -> list[tuple[ir.Expr, ir.Expr]]:
    """The ways to read the value as numerator / sqrt(radicand)."""
    if quotient := graph.producer(value, "divide"):
        pairs = [(quotient.args[0], _base(graph, quotient.args[1], 0.5))]
    else:
        pairs = [(a, _base(graph, b, -0.5)) for a, b in either_order(graph.producer(value, "multiply"))]
    return [(numerator, radicand) for numerator, radicand in pairs if radicand is not None]


def _base(graph: Graph, value: ir.Expr, exponent: float) -> ir.Expr | None:
    """What gives the value when raised to 2, 1/2 or -1/2."""
    if call := graph.producer(value, {2: "square", 0.5: "sqrt", -0.5: "rsqrt"}[exponent]):
        return call.args[0]
    if (call := graph.producer(value, "power")) and scalar_constant(graph, call.args[1]) == exponent:
        return call.args[0]
    if exponent == 2 and (call := graph.producer(value, "multiply")) and call.args[0].same_as(call.args[1]):
        return call.args[0]
    if exponent < 0 and (call := graph.producer(value, "divide")) and scalar_constant(graph, call.args[0]) == 1:
        return _base(graph, call.args[1], -exponent)
    return None


def _norm(graph: Graph, numerator: ir.Expr, spread: ir.Expr, epsilon: float) -> ir.Expr | None:
    axes = _kept_axes(graph, spread, "mean", "variance")
    if not axes or graph.bindings[spread].args[0].ty.ndim != numerator.ty.ndim:
        return None
    reduced, data = graph.bindings[spread].args[0], _before_centring(graph, numerator, axes)
    ones = np.ones([tensor_shape(numerator)[axis] for axis in axes], np.float32)
    if graph.producer(spread, "variance"):
        measured = reduced
    elif (squared := _base(graph, reduced, 2)) is None:
        return None
    elif data is None:
        return relax.op.nn.rms_norm(numerator, constant(ones), axes, epsilon) if squared.same_as(numerator) else None
    else:
        measured = _before_centring(graph, squared, axes)  # exporters may centre twice
    if data is None or measured is None or not measured.same_as(data):
        return None
    return relax.op.nn.layer_norm(data, constant(ones), constant(0 * ones), axes, epsilon)


def _kept_axes(graph: Graph, value: ir.Expr, *operators: str) -> list[int] | None:
    """Those that it reduces, if it keeps them."""
    call = graph.producer(value, *operators)
    return reduced_axes(call) if call is not None and call.attrs.keepdims else None


def _before_centring(graph: Graph, value: ir.Expr, axes: list[int]) -> ir.Expr | None:
    """The x in x - mean(x)."""
    call = graph.producer(value, "subtract")
    if call is None or _kept_axes(graph, call.args[1], "mean") != axes:
        return None
    return call.args[0] if graph.bindings[call.args[1]].args[0].same_as(call.args[0]) else None


def _fold_affine(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """A norm times a constant, or LayerNorm plus one, where the constant varies only along the normalised axes."""
    call = graph.producer(variable, "multiply", "add")
    is_product = operator_name(call) == "multiply"
    for normalised, other in either_order(call):
        norm = graph.producer(normalised, "nn.layer_norm", *(["nn.rms_norm"] if is_product else []))
        if not norm or len(graph.users(normalised)) != 1 or tensor_shape(normalised) != tensor_shape(variable):
            continue
        rank = variable.ty.ndim
        axes = [int(axis) % rank for axis in norm.attrs.axes]
        is_plain = operator_name(norm) == "nn.rms_norm" or (norm.attrs.center and norm.attrs.scale)
        if not is_plain or axes != sorted(axes):
            continue
        arrays = [array for x in (other, *norm.args[1:]) if (array := real_constant(graph, x)) is not None]
        extents = [padded_shape(other, rank)[axis] for axis in axes]
        if len(arrays) != len(norm.args) or math.prod(extents) != arrays[0].size:
            continue
        vector, parameters = arrays[0].reshape(extents), arrays[1:]
        folded = [p * vector for p in parameters] if is_product else [parameters[0], parameters[1] + vector]
        return ir.Call(norm.call.op, [norm.args[0], *map(constant, folded)], norm.attrs)
    return None


def _move_axes_last(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """The kernels normalise rows. In a CNN these transposes cancel those of the convolutions."""
    norm = graph.producer(variable, "nn.layer_norm", "nn.rms_norm")
    if norm is None:
        return None
    rank, attributes = variable.ty.ndim, norm.attrs
    axes = [int(axis) % rank for axis in attributes.axes]
    order = [axis for axis in range(rank) if axis not in axes] + axes
    if order == list(range(rank)):
        return None
    rows, last = relax.op.permute_dims(norm.args[0], order), list(range(rank - len(axes), rank))
    if operator_name(norm) == "nn.rms_norm":
        moved = relax.op.nn.rms_norm(rows, norm.args[1], last, attributes.epsilon)
    else:
        moved = relax.op.nn.layer_norm(
            rows, *norm.args[1:], last, attributes.epsilon, attributes.center, attributes.scale
        )
    return relax.op.permute_dims(moved, np.argsort(order).tolist())
