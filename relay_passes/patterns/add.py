"""The sum or difference of two tensors, each perhaps times a constant."""

import math

from tvm import ir

from tvm_tiny.relay_passes.evaluation import scalar_constant
from tvm_tiny.relay_passes.graph import Graph, operator_name, tensor_shape
from tvm_tiny.schedules.add import Add

from .match import Match


def match_add(graph: Graph, result: ir.Var) -> Match | None:
    """Declines any broadcast but that of one operand along the leading axes."""
    call = graph.producer(result, "add", "subtract")
    if call is None:
        return None
    (a, a_factor), (b, b_factor) = (_without_factor(graph, operand) for operand in call.args)
    if operator_name(call) == "subtract":
        b_factor = -b_factor
    shape = tensor_shape(result)
    if math.prod(tensor_shape(a)) < math.prod(shape):
        a, a_factor, b, b_factor = b, b_factor, a, a_factor
    size, width = math.prod(shape), math.prod(tensor_shape(b))
    trailing = tensor_shape(b)[next((i for i, n in enumerate(tensor_shape(b)) if n > 1), len(shape)) :]
    if math.prod(tensor_shape(a)) < size or shape[len(shape) - len(trailing) :] != trailing:
        return None
    return Match(
        (a, b), lambda q, out: Add(size // width, width, width < size, (a_factor, b_factor), (q[0], q[1]), out)
    )


def _without_factor(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, float]:
    if product := graph.producer(value, "multiply"):
        for tensor, other in (product.args, product.args[::-1]):
            if (factor := scalar_constant(graph, other)) and math.isfinite(factor):
                return tensor, factor
    return value, 1.0
