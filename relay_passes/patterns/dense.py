"""A product with a constant matrix, and its epilogue."""

import math
from collections.abc import Sequence

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.relay_passes.graph.quantised import QuantisedConstant, quantised_constant
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.linear.dense import Dense

from .epilogue import peel_epilogue
from .float_weights import float_dense
from .match import Match, Weight


def match_dense(graph: Graph, result: ir.Var) -> Match | None:
    """Declines a product of two activations, and a batch of different matrices."""
    epilogue = peel_epilogue(graph, result)
    product = graph.producer(epilogue.product, "matmul")
    if product is None:
        return None
    data, weight = product.args
    shape = tensor_shape(weight)
    if len(shape) < 2 or math.prod(shape[:-2]) != 1 or 0 in shape or real_constant(graph, weight) is None:
        return None
    rows = math.prod(tensor_shape(data)[:-1])

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Dense | None:
        stored = quantised_constant(graph, weight)
        if stored is None:
            return None
        by_output = QuantisedConstant(*(a.reshape(shape[-2:]).T for a in (stored.integers, stored.scales)))
        linear = epilogue.linear(by_output, inputs[0], output)
        return Dense(rows, linear) if linear else None

    return Match(
        (data,), build, weights=(Weight(weight, -1),), build_float=lambda: float_dense(graph, rows, weight, epilogue)
    )
