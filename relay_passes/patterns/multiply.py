"""The elementwise product of two tensors."""

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.schedules.elementwise.multiply import Multiply
from tvm_tiny.schedules.elementwise.pairwise import Product

from .match import Match
from .operands import either_order, pairing


def match_multiply(graph: Graph, result: ir.Var) -> Match | None:
    """Declines any broadcast but that of one operand along the leading axes."""
    for a, b in either_order(graph.producer(result, "multiply")):
        if shapes := pairing(a, b, tensor_shape(result)):
            break
    else:
        return None
    return Match((a, b), lambda inputs, output: Multiply(shapes, Product.of((inputs[0], inputs[1]), output)))
