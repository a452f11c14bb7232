"""A channels-last depthwise convolution in one or two dimensions, and its epilogue."""

from collections.abc import Sequence

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.relay_passes.graph.quantised import QuantisedConstant, quantised_constant
from tvm_tiny.schedules.depthwise.operator import Depthwise
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .convolution_geometry import read_convolution
from .epilogue import peel_epilogue
from .float_weights import float_convolution
from .match import Match, Weight


def match_depthwise(graph: Graph, result: ir.Var) -> Match | None:
    """Declines groups of several input channels, negative padding, and a kernel that meets nothing but padding."""
    epilogue = peel_epilogue(graph, result)
    call = read_convolution(graph, epilogue.product)
    if call is None or not call.is_depthwise or not Depthwise.supports(call.patches):
        return None

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Depthwise | None:
        stored = quantised_constant(graph, call.weight)
        if stored is None:
            return None
        arrays = (array.transpose(call.weight_axes) for array in (stored.integers, stored.scales))
        integers, scales = (array.reshape(len(array), -1) for array in arrays)
        linear = epilogue.linear(QuantisedConstant(integers, scales), inputs[0], output)
        return Depthwise(call.patches, linear) if linear else None

    return Match(
        (call.data,),
        build,
        weights=(Weight(call.weight, call.weight_axes[0]),),
        build_float=lambda: float_convolution(graph, call, epilogue),
    )
