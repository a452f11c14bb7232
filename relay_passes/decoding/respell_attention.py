"""Rewrites the rarer spellings of a softmax and of a constant mask as those that attention's pattern reads."""

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, constant, literal, operator_name, rewrite, with_main
from tvm_tiny.relay_passes.graph.evaluation import real_constant, reduced_axes, scalar_constant

_NO_WEIGHT = -65504.0  # the least float16


def respell_attention(module: ir.IRModule) -> ir.IRModule:
    """Each keeps the result wherever the scores are finite and a query sees a key."""
    main = module["main"]
    for rule in (_spelt_softmax, _clamped_softmax, _arithmetic_mask):
        main = rewrite(main, rule)
    return with_main(module, main)


def _spelt_softmax(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """exp(x) / sum(exp(x)), where x may have had its greatest taken off. A float16 softmax is imported so."""
    quotient = graph.producer(variable, "divide")
    powers = graph.producer(quotient.args[0], "exp") if quotient else None
    if not (quotient and powers and _is_of_rows(graph, quotient.args[1], "sum", quotient.args[0])):
        return None
    shift = graph.producer(powers.args[0], "subtract")
    scores = shift.args[0] if shift and _is_of_rows(graph, shift.args[1], "max", shift.args[0]) else powers.args[0]
    return relax.op.nn.softmax(scores)


def _is_of_rows(graph: Graph, value: ir.Expr, reduction: str, source: ir.Expr) -> bool:
    call = graph.producer(value, reduction)
    is_of_source = call and call.args[0].same_as(source) and call.attrs.keepdims
    return bool(call and is_of_source and reduced_axes(call.call) == [source.ty.ndim - 1])


def _clamped_softmax(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """Older Hugging Face models raise masked scores to the least finite number."""
    softmax = graph.producer(variable, "nn.softmax")
    clamp = graph.producer(softmax.args[0], "maximum") if softmax else None
    floor = scalar_constant(graph, clamp.args[1]) if clamp else None
    if softmax and clamp and floor is not None and floor <= _NO_WEIGHT and clamp.args[0].ty.ndim == variable.ty.ndim:
        return relax.op.nn.softmax(clamp.args[0], softmax.attrs.axis)
    return None


def _arithmetic_mask(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """`scores - mask`, and the first GPT's `scores * seen - 10,000 * (1 - seen)`."""
    call = graph.producer(variable, "add", "subtract")
    if call is None or (mask := literal(call.args[1])) is None or not _reaches_softmax(graph, variable):
        return None
    is_subtracted = operator_name(call) == "subtract"
    bias = -mask if is_subtracted else mask
    product = graph.producer(call.args[0], "multiply")
    seen = real_constant(graph, product.args[1]) if product else None
    if product and seen is not None and seen.shape == bias.shape and np.array_equal(seen, bias == 0):
        fill = bias.min()
        if np.all((bias == 0) | (bias == fill)):
            return relax.op.where(constant(bias == 0), product.args[0], constant(fill))
    return relax.op.add(call.args[0], constant(bias)) if is_subtracted else None


def _reaches_softmax(graph: Graph, variable: ir.Var) -> bool:
    """At once, or after one more mask."""
    users = graph.users(variable)
    later = [x for user in users if graph.producer(user, "add", "where") for x in graph.users(user)]
    return any(graph.producer(user, "nn.softmax") for user in users + later)
