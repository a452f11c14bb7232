"""Softmax over the last axis, perhaps of a tensor times a constant."""

import math
from collections.abc import Sequence

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.floating.softmax import FloatSoftmax
from tvm_tiny.schedules.softmax.operator import Softmax

from .match import Match
from .operands import without_factor


def match_softmax(graph: Graph, result: ir.Var) -> Match | None:
    """Declines an axis whose elements are not next to each other."""
    call = graph.producer(result, "nn.softmax")
    if call is None:
        return None
    shape = tensor_shape(result)
    axis = call.attrs.axis % len(shape)
    if math.prod(shape[axis + 1 :]) != 1:
        return None
    data, factor = without_factor(graph, call.args[0])
    if factor < 0:
        data, factor = call.args[0], 1.0

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Softmax | None:
        softmax = Softmax(math.prod(shape[:axis]), shape[axis], factor * inputs[0].scale, output)
        return softmax if softmax.is_accurate else None

    return Match((data,), build, build_float=lambda: FloatSoftmax(math.prod(shape[:axis]), shape[axis], factor))
