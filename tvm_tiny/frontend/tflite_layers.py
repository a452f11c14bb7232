"""An int8 TFLite operator as a composite function.

It is fused here rather than by FuseLayers, so that no later pass can round it otherwise or leave it in float.
"""

from collections.abc import Sequence

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.composite import as_composite
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, constant
from tvm_tiny.relay_passes.graph.quantised import dequantize, quantize
from tvm_tiny.relay_passes.patterns import matches

from .tflite_file import Node, Tensor, require
from .tflite_float import define
from .tflite_integer import INTEGER

# For each operator that may have weights, the axis of the weights that may have a scale for each index.
_CHANNEL_AXES = {"CONV_2D": 0, "DEPTHWISE_CONV_2D": 3, "FULLY_CONNECTED": 0, "BATCH_MATMUL": None}
_TWO_OPERANDS = ("ADD", "SUB", "MUL", "PRELU", "BATCH_MATMUL", "FULLY_CONNECTED")


def int8_layer(node: Node) -> tuple[relax.Function, Sequence[Tensor]]:
    """The function and its arguments."""
    if node.operator in _CHANNEL_AXES:
        if node.inputs[1].data is not None and (function := _weighted_layer(node)) is not None:
            return function, node.inputs[:1]
        require(
            node.operator in INTEGER and node.inputs[1].scales.size == 1,
            "no integer kernel is exact for it, since its weights are not constant or its sums could overflow 32 bits",
        )
    arguments = node.inputs[: 2 if node.operator in _TWO_OPERANDS else 1]
    return as_composite(_definition(node, arguments), INTEGER[node.operator](node)), arguments


def _definition(node: Node, arguments: Sequence[Tensor], constants: Sequence[ir.Expr] = ()) -> relax.Function:
    parameters = [ir.Var(f"x{index}", relax.TensorType(x.shape, x.dtype)) for index, x in enumerate(arguments)]
    reals = [
        parameter if node.operator == "QUANTIZE" and x.dtype == "float32" else dequantize(parameter, x.quantisation)
        for parameter, x in zip(parameters, arguments, strict=True)
    ]
    builder = FunctionBuilder()
    result = builder.emit(quantize(define(node, [*reals, *constants]), node.output.quantisation), node.output.name)
    return builder.finish(parameters, result)


def _weighted_layer(node: Node) -> relax.Function | None:
    """The same patterns that fuse a QDQ file choose the operator. Their kernels round as TFLite Micro does."""
    data, weights, *biases = node.inputs
    axis, scales = _CHANNEL_AXES[node.operator], weights.scales
    require(weights.dtype == "int8" and scales.size, f"its weights {weights.name!r} are not quantised to int8")
    if scales.size > 1:
        fits = weights.channel_axis == axis and weights.shape[weights.channel_axis] == scales.size
        require(fits, f"the scales of {weights.name!r} are not those of its output channels")
    if scales.size > 1 or node.operator.endswith("CONV_2D"):
        require(not weights.zero_points.any(), f"its weights {weights.name!r} have a zero point")
    constants = [_dequantised(weights.constant, scales, int(weights.zero_points[0]), axis or 0)]
    for bias in biases:  # TFLite Micro adds the integers to the sums, whatever scale the file gives them
        fits = bias.dtype == "int32" and bias.size == node.output.shape[-1]
        require(fits, f"its bias {bias.name!r} is not an int32 for each channel")
        steps = scales * np.float32(data.quantisation.scale)
        require(np.all(np.isfinite(steps) & (steps >= np.finfo(np.float32).tiny)), "its scales are out of range")
        constants.append(_dequantised(bias.constant.reshape(-1), steps, 0, 0))
    function = _definition(node, [data], constants)
    graph = Graph(function)
    (real_input,), rounding = graph.users(function.params[0]), graph.bindings[graph.bindings[graph.result]]
    for match in matches(graph, rounding.args[0]):
        is_whole = len(match.activations) == 1 and match.activations[0].same_as(real_input)
        if is_whole and (operator := match.build([data.quantisation], node.output.quantisation)):
            return as_composite(function, operator)
    return None


def _dequantised(integers: np.ndarray, scales: np.ndarray, zero_point: int, axis: int) -> ir.Expr:
    scales = scales.reshape(()) if scales.size == 1 else scales
    zeros = np.full(scales.shape, zero_point, np.int8)
    return relax.op.dequantize(constant(integers), constant(scales), constant(zeros), axis)
