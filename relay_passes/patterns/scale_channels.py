"""A gain and a bias for each index of the last axis, and a ReLU or clip after them."""

import math

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.relay_passes.graph.quantised import quantised_constant
from tvm_tiny.schedules.elementwise.scale_channels import ScaleChannels

from .epilogue import peel_epilogue
from .match import Match
from .operands import either_order


def match_scale_channels(graph: Graph, result: ir.Var) -> Match | None:
    """Leaves one gain for all channels to the sum and the table, and a lone product with int8 to the multiply."""
    epilogue = peel_epilogue(graph, result, to_shared=True)
    is_int8_product = any(quantised_constant(graph, x) for x, _ in either_order(graph.producer(result, "multiply")))
    if np.ptp(epilogue.gain) == 0 or is_int8_product or epilogue.low > epilogue.high:
        return None
    rows, limits = math.prod(tensor_shape(result)[:-1]), (epilogue.low, epilogue.high)
    return Match(
        (epilogue.product,),
        lambda inputs, output: ScaleChannels.of(rows, epilogue.gain, epilogue.bias, limits, inputs[0], output),
    )
