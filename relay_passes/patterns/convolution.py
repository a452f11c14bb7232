"""A channels-last convolution in one or two dimensions, and its epilogue."""

import math
from collections.abc import Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.evaluation import real_constant
from tvm_tiny.relay_passes.graph import Graph, Node, tensor_shape
from tvm_tiny.relay_passes.quantised import QuantisedConstant, quantised_constant
from tvm_tiny.schedules.convolution import Convolution
from tvm_tiny.schedules.dense import Dense
from tvm_tiny.schedules.patches import Patches, Sweep
from tvm_tiny.schedules.quantisation import Quantisation

from .epilogue import peel_epilogue
from .match import Match, Weight


def match_convolution(graph: Graph, result: ir.Var) -> Match | None:
    """Declines depthwise convolutions, other layouts of the data, and weights that are not constant."""
    epilogue = peel_epilogue(graph, result)
    call = graph.producer(epilogue.product, "nn.conv1d", "nn.conv2d")
    if call is None or {call.attrs.data_layout, call.attrs.out_layout} not in ({"NWC"}, {"NHWC"}):
        return None
    (data, weight), groups = call.args, int(call.attrs.groups)
    shape = tensor_shape(data)
    if 0 in shape or 1 < groups == shape[-1] or real_constant(graph, weight) is None:
        return None
    axes = [call.attrs.kernel_layout.index(axis) for axis in f"O{call.attrs.data_layout[1:-1]}I"]
    patches = _patches(call, [tensor_shape(weight)[axis] for axis in axes[1:-1]])

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Convolution | Dense | None:
        stored = quantised_constant(graph, weight)
        linear = epilogue.linear(_as_matrix(stored, axes, groups), inputs[0], output) if stored else None
        if linear is None:
            return None
        return Dense(math.prod(shape[:-1]), linear) if patches.are_pixels else Convolution(patches, linear)

    return Match((data,), build, weights=(Weight(weight, axes[0]),))


def _patches(call: Node, kernel: Sequence[int]) -> Patches:
    images, *sizes, channels = tensor_shape(call.args[0])
    before, after = list(call.attrs.padding)[: len(sizes)], list(call.attrs.padding)[len(sizes) :]
    sweeps = [
        Sweep(*map(int, axis))
        for axis in zip(sizes, kernel, call.attrs.strides, call.attrs.dilation, before, after, strict=True)
    ]
    return Patches(images, sweeps[0] if len(sweeps) == 2 else Sweep(1, 1), sweeps[-1], channels)


def _as_matrix(stored: QuantisedConstant, axes: Sequence[int], groups: int) -> QuantisedConstant:
    """[outputs, (kernel position, input channel)]. Other groups' channels get zeros, which sparse kernels skip."""
    integers, scales = (np.tile(array.transpose(axes), groups) for array in (stored.integers, stored.scales))
    outputs, channels = len(integers), integers.shape[-1]
    is_connected = np.arange(outputs)[:, None] * groups // outputs == np.arange(channels) * groups // channels
    integers = integers.reshape(outputs, -1, channels) * is_connected[:, None]
    return QuantisedConstant(integers.reshape(outputs, -1), scales.reshape(outputs, -1), stored.per_tensor)
