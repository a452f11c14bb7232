"""LayerNorm and RMSNorm."""

import math

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.schedules.floating.norm import FloatNorm
from tvm_tiny.schedules.norm.operator import Norm

from .match import Match


def match_norm(graph: Graph, result: ir.Var) -> Match | None:
    """Declines axes other than the trailing ones, and a gamma or beta that is known only at run time."""
    call = graph.producer(result, "nn.layer_norm", "nn.rms_norm")
    if call is None:
        return None
    shape, centred = tensor_shape(result), operator_name(call) == "nn.layer_norm"
    first = len(shape) - len(call.attrs.axes)
    if [int(axis) % len(shape) for axis in call.attrs.axes] != list(range(first, len(shape))):
        return None
    gamma = real_constant(graph, call.args[1])
    beta = real_constant(graph, call.args[2]) if centred else np.zeros(shape[first:])
    if gamma is None or beta is None or (centred and not (call.attrs.center and call.attrs.scale)):
        return None
    rows, epsilon = math.prod(shape[:first]), float(call.attrs.epsilon)
    return Match(
        (call.args[0],),
        lambda inputs, output: Norm.of(rows, gamma, beta, epsilon, inputs[0], output, centred=centred),
        build_float=lambda: FloatNorm.of(rows, gamma, beta, epsilon, centred=centred),
    )
