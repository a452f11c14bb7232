"""A channels-last convolution in one or two dimensions, and its epilogue."""

from collections.abc import Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.relay_passes.graph.quantised import QuantisedConstant, quantised_constant
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.dense import Dense

from .convolution_geometry import read_convolution
from .epilogue import peel_epilogue
from .float_weights import float_convolution
from .match import Match, Weight


def match_convolution(graph: Graph, result: ir.Var) -> Match | None:
    """Declines depthwise convolutions, other layouts of the data, and weights that are not constant."""
    epilogue = peel_epilogue(graph, result)
    call = read_convolution(graph, epilogue.product)
    if call is None or call.is_depthwise:
        return None
    data, weight, axes, groups, patches = call.data, call.weight, call.weight_axes, call.groups, call.patches

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Convolution | Dense | None:
        stored = quantised_constant(graph, weight)
        linear = epilogue.linear(_as_matrix(stored, axes, groups), inputs[0], output) if stored else None
        if linear is None:
            return None
        return Dense(patches.count, linear) if patches.are_pixels else Convolution(patches, linear)

    return Match(
        (data,), build, weights=(Weight(weight, axes[0]),), build_float=lambda: float_convolution(graph, call, epilogue)
    )


def _as_matrix(stored: QuantisedConstant, axes: Sequence[int], groups: int) -> QuantisedConstant:
    """[outputs, (kernel position, input channel)]. Other groups' channels get zeros, which sparse kernels skip."""
    integers, scales = (np.tile(array.transpose(axes), groups) for array in (stored.integers, stored.scales))
    outputs, channels = len(integers), integers.shape[-1]
    is_connected = np.arange(outputs)[:, None] * groups // outputs == np.arange(channels) * groups // channels
    integers = integers.reshape(outputs, -1, channels) * is_connected[:, None]
    return QuantisedConstant(integers.reshape(outputs, -1), scales.reshape(outputs, -1))
