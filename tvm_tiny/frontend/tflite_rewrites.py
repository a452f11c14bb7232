"""Restates some TFLite operators as simpler ones that give the same bits."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import tflite

from tvm_tiny.schedules.kernel.sizes import ceil_div

from .tflite_file import Node, Tensor, require
from .tflite_float import EXPLICIT_PADDING, sweep


def simplify(node: Node, producers: Mapping[Tensor, Node]) -> Sequence[Node]:
    if node.operator == "TRANSPOSE_CONV":
        return _as_convolution(node)
    if node.operator == "FULLY_CONNECTED":
        return _on_matrices(node)
    if node.operator in ("CONV_2D", "DEPTHWISE_CONV_2D"):
        return [_absorb_padding(node, producers.get(node.inputs[0]))]
    if node.operator in ("ADD", "MUL") and node.inputs[0].size < node.inputs[1].size:
        return [dataclasses.replace(node, inputs=node.inputs[::-1])]  # the kernels share their second operand
    return [node]


def _like(tensor: Tensor, *shape: int) -> Tensor:
    return dataclasses.replace(tensor, shape=shape, data=None)


def _integers(name: str, values: Sequence[int]) -> Tensor:
    return Tensor(name, (len(values),), "int32", data=np.array(values, np.int32))


def _on_matrices(node: Node) -> list[Node]:
    """FULLY_CONNECTED cuts its input into rows as long as those of its weights, whatever its shape."""
    data, weights, *bias = node.inputs
    outputs, depth = weights.shape
    rows, result = _like(data, data.size // depth, depth), _like(node.output, data.size // depth, outputs)
    return [
        Node("RESHAPE", (data,), (rows,)),
        Node(node.operator, (rows, weights, *bias), (result,), node.options),
        Node("RESHAPE", (result,), node.outputs),
    ]


def _absorb_padding(node: Node, pad: Node | None) -> Node:
    """An int8 layer is fused on import, so it cannot wait for the pass that does this to other models."""
    data = node.inputs[0]
    if pad is None or pad.operator != "PAD" or data.dtype != "int8" or node.option("Padding") != tflite.Padding.VALID:
        return node
    widths = pad.inputs[1].constant
    if len(widths) != 4 or widths[[0, 3]].any() or pad.inputs[0].quantisation != data.quantisation:
        return node
    options = {**node.options, EXPLICIT_PADDING: widths[1:3]}
    return Node(node.operator, (pad.inputs[0], *node.inputs[1:]), node.outputs, options)


def _as_convolution(node: Node) -> list[Node]:
    """Each position within a stride sees its own few taps. One convolution computes all of them as channels, which
    are then moved to their places. So nothing is multiplied by the zeros between the inputs.
    """
    _, weights, data, *bias = node.inputs
    (images, height, width, outputs), kernel = node.output.shape, weights.constant
    strides = (node.option("StrideH"), node.option("StrideW"))
    padding, counts, starts = [], [], []
    for axis, stride in zip((1, 2), strides, strict=True):
        forward = sweep(node.output.shape[axis], kernel.shape[axis], stride, 1, node.option("Padding"))
        require(forward.positions == data.shape[axis], "the shape of its result does not fit that of its input")
        require(stride <= forward.size, "its stride is longer than its result")
        taps, (skipped, start) = ceil_div(forward.taps, stride), divmod(forward.before, stride)
        after = max(skipped + ceil_div(start + forward.size, stride) - data.shape[axis], 0)
        padding.append((taps - 1 - skipped, after))
        counts.append(data.shape[axis] + after - skipped)
        starts.append(start)
        kernel = np.pad(kernel, [(0, taps * stride - forward.taps if a == axis else 0) for a in range(4)])
    # [output, tap, phase, tap, phase, input] to [(phase, phase, output), reversed tap, reversed tap, input]
    kernel = kernel.reshape(outputs, -1, strides[0], kernel.shape[2] // strides[1], strides[1], kernel.shape[3])
    kernel = kernel[:, ::-1, :, ::-1].transpose(2, 4, 0, 1, 3, 5)
    phases = strides[0] * strides[1]

    def for_each_phase(tensor: Tensor, array: np.ndarray) -> Tensor:
        scales, zeros = (np.tile(a, phases) if a.size > 1 else a for a in (tensor.scales, tensor.zero_points))
        return dataclasses.replace(tensor, shape=array.shape, data=array, scales=scales, zero_points=zeros)

    constants = [for_each_phase(weights, kernel.reshape(-1, *kernel.shape[3:]))]
    constants += [for_each_phase(tensor, np.tile(tensor.constant, phases)) for tensor in bias]
    options = {**node.options, "StrideH": 1, "StrideW": 1, "Padding": tflite.Padding.VALID, EXPLICIT_PADDING: padding}
    (rows, columns), (top, left), name = counts, starts, node.output.name
    stacked = _like(node.output, images, rows, columns, phases * outputs)
    by_column = _like(node.output, images * rows, columns, strides[0], strides[1] * outputs)
    by_line = _like(node.output, images * rows, strides[0], columns, strides[1] * outputs)
    whole = _like(node.output, images, rows * strides[0], columns * strides[1], outputs)
    crop = [_integers(name, v) for v in ((0, top, left), (images, top + height, left + width), (1, 1, 1))]
    return [
        Node("CONV_2D", (data, *constants), (stacked,), options),
        Node("RESHAPE", (stacked,), (by_column,)),
        Node("TRANSPOSE", (by_column, _integers(name, (0, 2, 1, 3))), (by_line,)),
        Node("RESHAPE", (by_line,), (whole,)),
        Node("RESHAPE", (whole,), node.outputs)
        if whole.shape == node.output.shape
        else Node("STRIDED_SLICE", (whole, *crop), node.outputs),
    ]
