"""What TFLite's arithmetic operators compute on real numbers: the float model, and an int8 layer's definition."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import tflite
from tvm import ir, relax

from tvm_tiny.schedules.linear.patches import Sweep

from .tflite_file import Node, require
from .tflite_fixed_point import round_away
from .tflite_layout import Converter, axis_of, resized_extents

EXPLICIT_PADDING = "ExplicitPadding"  # our own option: (before, after) for the height and the width
RELU_LIMITS = {"RELU": (0.0, math.inf), "RELU6": (0.0, 6.0), "RELU_N1_TO_1": (-1.0, 1.0), "RELU_0_TO_1": (0.0, 1.0)}

_KINDS = tflite.ActivationFunctionType
_FUSED = {_KINDS.RELU: "RELU", _KINDS.RELU6: "RELU6", _KINDS.RELU_N1_TO_1: "RELU_N1_TO_1"}
_LARGEST_STEP = 2**15


def activation_limits(node: Node) -> tuple[float, float]:
    """Of the fused activation. For int8 they are whole steps, since TFLite rounds them otherwise than `quantize`."""
    kind = node.option("FusedActivationFunction")
    if kind == _KINDS.NONE:
        return -math.inf, math.inf
    require(kind in _FUSED, "its fused activation is not a ReLU")
    limits = np.array(RELU_LIMITS[_FUSED[kind]], np.float32)
    if node.output.dtype == "int8":
        scale = np.float32(node.output.quantisation.scale)
        limits = round_away(limits / scale) * scale
    return float(limits[0]), float(limits[1])


def define(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    return _clip(ARITHMETIC[node.operator](node, values), *activation_limits(node))


def sweep(size: int, taps: int, stride: int, dilation: int, padding: int) -> Sweep:
    """`padding` is SAME or VALID. SAME puts the odd element last."""
    require(all(0 < n <= _LARGEST_STEP for n in (taps, stride, dilation)), "a window, stride or dilation is invalid")
    require(padding in (tflite.Padding.SAME, tflite.Padding.VALID), "its padding is neither SAME nor VALID")
    reach = (size - 1) // stride * stride + (taps - 1) * dilation + 1
    total = max(reach - size, 0) if padding == tflite.Padding.SAME else 0
    return Sweep(size, taps, stride, dilation, total // 2, total - total // 2)


def sweeps(node: Node, window: Sequence[int]) -> list[Sweep]:
    """Along the height and the width."""
    require(len(node.inputs[0].shape) == 4, "its input is not [batch, height, width, channels]")
    return [
        sweep(size, taps, node.option(f"Stride{a}"), node.options.get(f"Dilation{a}Factor", 1), node.option("Padding"))
        for a, size, taps in zip("HW", node.inputs[0].shape[1:3], window, strict=True)
    ]


def pool_sweeps(node: Node) -> list[Sweep]:
    return sweeps(node, (node.option("FilterHeight"), node.option("FilterWidth")))


def reduced_axes(node: Node) -> list[int]:
    return sorted({axis_of(axis, len(node.inputs[0].shape)) for axis in node.inputs[1].constant.reshape(-1).tolist()})


def _clip(value: ir.Expr, low: float, high: float) -> ir.Expr:
    if (low, high) == (-math.inf, math.inf):
        return value
    return relax.op.nn.relu(value) if (low, high) == (0, math.inf) else relax.op.clip(value, low, high)


def _scalar(value: float) -> ir.Expr:
    return relax.const(value, "float32")


def _with_bias(product: ir.Expr, values: Sequence[ir.Expr]) -> ir.Expr:
    return relax.op.add(product, values[2]) if len(values) > 2 else product


def _convolution(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    shape, weights = node.inputs[1].shape, values[1]
    axes = sweeps(node, shape[1:3])
    padding = np.add([(axis.before, axis.after) for axis in axes], node.option(EXPLICIT_PADDING))
    channels = node.inputs[0].shape[3]
    if node.operator == "DEPTHWISE_CONV_2D":
        groups, weights = channels, relax.op.permute_dims(weights, [3, 1, 2, 0])
    else:
        require(channels % shape[3] == 0, "its weights do not fit the channels of its input")
        groups = channels // shape[3]
    product = relax.op.nn.conv2d(
        values[0],
        weights,
        strides=[axis.stride for axis in axes],
        padding=padding.T.reshape(-1).tolist(),
        dilation=[axis.dilation for axis in axes],
        groups=groups,
        data_layout="NHWC",
        kernel_layout="OHWI",
    )
    return _with_bias(product, values)


def _fully_connected(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    require(not node.option("WeightsFormat"), "its weights are shuffled")
    return _with_bias(relax.op.matmul(values[0], relax.op.permute_dims(values[1], [1, 0])), values)


def _batch_matmul(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    factors = []
    for value, tensor, option in zip(values, node.inputs, ("AdjX", "AdjY"), strict=True):
        *batch, row, column = range(len(tensor.shape))
        factors.append(relax.op.permute_dims(value, [*batch, column, row]) if node.option(option) else value)
    return relax.op.matmul(*factors)


def _pool(operator: Callable[..., ir.Expr]) -> Converter:
    def convert(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
        y, x = pool_sweeps(node)
        padding = (y.before, x.before, y.after, x.after)
        return operator(values[0], (y.taps, x.taps), (y.stride, x.stride), padding, layout="NHWC")

    return convert


def _reduction(operator: Callable[..., ir.Expr]) -> Converter:
    return lambda node, values: operator(values[0], reduced_axes(node), keepdims=bool(node.option("KeepDims")))


def _softmax(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    beta = node.option("Beta")
    require(0 < beta < math.inf, "its beta is not a positive number")
    return relax.op.nn.softmax(values[0] if beta == 1 else relax.op.multiply(values[0], _scalar(beta)))


def _hard_swish(_node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    gate = _clip(relax.op.add(values[0], _scalar(3)), 0.0, 6.0)
    return relax.op.divide(relax.op.multiply(values[0], gate), _scalar(6))


def _leaky_relu(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    require(math.isfinite(node.option("Alpha")), "its alpha is not finite")
    return relax.op.nn.leakyrelu(values[0], float(node.option("Alpha")))


def _prelu(_node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    x, slope = values
    return relax.op.where(relax.op.less(x, _scalar(0)), relax.op.multiply(x, slope), x)


def _resize_bilinear(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    aligned, centred = node.option("AlignCorners"), node.option("HalfPixelCenters")
    require(not (aligned and centred), "it both aligns the corners and centres the pixels")
    mode = "align_corners" if aligned else "half_pixel" if centred else "asymmetric"
    extents = resized_extents(node)
    sizes = tuple(max(extent, 2) for extent in extents) if aligned else extents  # TVM divides by the size less one
    resized = relax.op.image.resize2d(values[0], sizes, layout="NHWC", coordinate_transformation_mode=mode)
    return resized if sizes == extents else relax.op.strided_slice(resized, [1, 2], [0, 0], list(extents), [1, 1])


def _plain(operator: Callable[..., ir.Expr]) -> Converter:
    return lambda _node, values: operator(*values)


ARITHMETIC: dict[str, Converter] = {
    "ADD": _plain(relax.op.add),
    "AVERAGE_POOL_2D": _pool(relax.op.nn.avg_pool2d),
    "BATCH_MATMUL": _batch_matmul,
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _convolution,
    "FULLY_CONNECTED": _fully_connected,
    "GELU": lambda node, values: (relax.op.nn.gelu_tanh if node.option("Approximate") else relax.op.nn.gelu)(*values),
    "HARD_SWISH": _hard_swish,
    "LEAKY_RELU": _leaky_relu,
    "LOGISTIC": _plain(relax.op.sigmoid),
    "MAX_POOL_2D": _pool(relax.op.nn.max_pool2d),
    "MEAN": _reduction(relax.op.mean),
    "MUL": _plain(relax.op.multiply),
    "PRELU": _prelu,
    "QUANTIZE": lambda _node, values: values[0],
    "REDUCE_MAX": _reduction(relax.op.max),
    "RESIZE_BILINEAR": _resize_bilinear,
    "SOFTMAX": _softmax,
    "SUB": _plain(relax.op.subtract),
    "TANH": _plain(relax.op.tanh),
    **dict.fromkeys(RELU_LIMITS, lambda node, values: _clip(values[0], *RELU_LIMITS[node.operator])),
}
