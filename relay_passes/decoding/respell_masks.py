"""Rewrites the arithmetic spellings of a constant mask as the `add` and `where` that attention's pattern reads."""

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.evaluation import real_constant
from tvm_tiny.relay_passes.graph import Graph, constant, literal, operator_name, rewrite, with_main


def respell_masks(module: ir.IRModule) -> ir.IRModule:
    """`scores - mask`, and the first GPT's `scores * seen - 10,000 * (1 - seen)`. Both are exact for finite scores."""
    return with_main(module, rewrite(module["main"], _respelt))


def _respelt(graph: Graph, variable: ir.Var) -> ir.Expr | None:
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
