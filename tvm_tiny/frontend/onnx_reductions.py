"""Reductions, and the norms and softmaxes that are built on them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import constant, tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .onnx_node import Converter, OnnxNode, int64_vector


def _reduce(node: OnnxNode, operator: Callable[..., ir.Expr], value: Any, *, keep: bool = False) -> Any:
    given = node.known(1, "axes")
    axes = node.attributes.get("axes", [] if given is None else given.reshape(-1).tolist())
    if not axes and (node.attributes.get("noop_with_empty_axes") or value.ty.ndim == 0):
        return value
    return node.importer.normalise(operator(value, axes or None, keep or bool(node.attributes.get("keepdims", 1))))


def _plain_reduction(operator: Callable[..., ir.Expr]) -> Converter:
    def convert(node: OnnxNode) -> Any:
        value = node.emit("Cast", node[0], to=onnx.TensorProto.UINT8) if dtype_of(node[0]) == "bool" else node[0]
        return node.emit("CastLike", _reduce(node, operator, value), node[0])

    return convert


def _sum_between(before: str, after: str) -> Converter:
    """With an elementwise operator on either side."""

    def convert(node: OnnxNode) -> Any:
        value = node.to_float32(node[0])
        if after != "Identity" and not dtype_of(value).startswith("float"):
            value = node.emit("Cast", value, to=onnx.TensorProto.DOUBLE)
        terms = node.emit(before, *[value] * (2 if before == "Mul" else 1))
        return node.emit("CastLike", node.emit(after, _reduce(node, relax.op.sum, terms)), node[0])

    return convert


def _reduce_log_sum_exp(node: OnnxNode) -> Any:
    value = node.to_float32(node[0])
    peak = _reduce(node, relax.op.max, value, keep=True)
    shift = node.emit("Where", node.emit("IsInf", peak), np.zeros((), dtype_of(value)), peak)
    total = _reduce(node, relax.op.sum, node.emit("Exp", node.emit("Sub", value, shift)))
    result = node.emit("Add", node.emit("Log", total), node.reshape(shift, tensor_shape(total)))
    return node.emit("CastLike", result, node[0])


def _half_softmax(node: OnnxNode) -> Any:
    """Step by step as the standard defines it, since in float16 the rounding of each step shows."""
    axes = int64_vector([node.axis(-1)])
    powers = node.emit("Exp", node.emit("Sub", node[0], node.emit("ReduceMax", node[0], axes)))
    return node.emit("Div", powers, node.emit("ReduceSum", powers, axes))


def _softmax(op_type: str) -> Converter:
    """Before opset 13 the axis and all after it are one."""

    def convert(node: OnnxNode) -> Any:
        if node.opset >= 13:
            return _half_softmax(node) if op_type == "Softmax" and dtype_of(node[0]) == "float16" else None
        axis = node.axis(1)
        rows = node.reshape(node[0], [*tensor_shape(node[0])[:axis], -1])
        return node.reshape(node.emit(op_type, rows, axis=-1), tensor_shape(node[0]))

    return convert


def _by_channel(node: OnnxNode, position: int) -> Any:
    shape = tensor_shape(node[position])
    ones = [1] * (node[0].ty.ndim - 1 - len(shape))
    return node.emit("CastLike", node.reshape(node[position], [*shape, *ones]), node.to_float32(node[0]))


def _batch_normalization(node: OnnxNode) -> Any:
    """A multiply and an add, which fold into the layer before if the parameters are constant."""
    if node.attributes.get("training_mode") or node.outputs > 1:
        raise ValueError("it is in training mode; call eval() on the model before exporting it")
    scale, bias, mean, variance = (_by_channel(node, position) for position in range(1, 5))
    epsilon = np.array(node.attributes.get("epsilon", 1e-5), dtype_of(scale))
    factor = node.emit("Div", scale, node.emit("Sqrt", node.emit("Add", variance, epsilon)))
    offset = node.emit("Sub", bias, node.emit("Mul", mean, factor))
    return node.emit("CastLike", node.emit("Add", node.emit("Mul", node.to_float32(node[0]), factor), offset), node[0])


def _standardised(node: OnnxNode, value: Any, axes: Sequence[int], under_root: float, beside_root: float = 0) -> Any:
    """The variance is taken of the centred values, so that it holds far from zero."""
    value = node.to_float32(value)
    centred = node.emit("Sub", value, node.emit("ReduceMean", value, int64_vector(axes)))
    variance = node.emit("ReduceMean", node.emit("Mul", centred, centred), int64_vector(axes))
    root = node.emit("Sqrt", node.emit("Add", variance, np.array(under_root, dtype_of(value))))
    root = node.emit("Add", root, np.array(beside_root, dtype_of(value))) if beside_root else root
    return node.emit("Div", centred, root)


def _group_normalization(node: OnnxNode) -> Any:
    """Also InstanceNormalization, which has a group for each channel."""
    shape = tensor_shape(node[0])
    groups = node.reshape(node[0], [shape[0], node.attributes.get("num_groups", shape[1]), -1])
    value = node.reshape(_standardised(node, groups, [2], node.attributes.get("epsilon", 1e-5)), shape)
    result = node.emit("Add", node.emit("Mul", value, _by_channel(node, 1)), _by_channel(node, 2))
    return node.emit("CastLike", result, node[0])


def _mean_variance_normalization(node: OnnxNode) -> Any:
    axes, epsilon = node.attributes.get("axes", [0, 2, 3]), node.attributes.get("epsilon", 1e-9)
    return node.emit("CastLike", _standardised(node, node[0], axes, 0, epsilon), node[0])


def _layer_normalization(node: OnnxNode) -> list[ir.Expr]:
    """TVM returns zeros for the mean and the inverse deviation, and cannot broadcast the scale."""
    data, scale, bias = node[0], node[1], node[2]
    axes = list(range(node.axis(-1), data.ty.ndim))
    shape, epsilon = tensor_shape(data)[axes[0] :], node.attributes.get("epsilon", 1e-5)
    ones, zeros = (constant(np.full(shape, value, dtype_of(data))) for value in (1, 0))
    if all(x is None or tensor_shape(x) == shape for x in (scale, bias)):
        result = relax.op.nn.layer_norm(data, scale, zeros if bias is None else bias, axes, epsilon)
    else:
        result = relax.op.multiply(relax.op.nn.layer_norm(data, ones, zeros, axes, epsilon), scale)
        result = result if bias is None else relax.op.add(result, bias)
    wide = relax.op.astype(data, "float32")
    variance = relax.op.add(relax.op.variance(wide, axes, keepdims=True), relax.const(epsilon, "float32"))
    return [result, relax.op.mean(wide, axes, keepdims=True), relax.op.rsqrt(variance)]


def _lp_normalization(node: OnnxNode) -> Any:
    """A row of zeros stays zeros."""
    norm = node.emit(f"ReduceL{node.attributes.get('p', 2)}", node[0], int64_vector([node.axis(-1)]))
    zero, one = (np.array(value, dtype_of(norm)) for value in (0, 1))
    return node.emit("Div", node[0], node.emit("Where", node.emit("Equal", norm, zero), one, norm))


def _lrn(node: OnnxNode) -> Any:
    value, size, shape = node.to_float32(node[0]), node.attributes["size"], tensor_shape(node[0])
    squares = node.reshape(node.emit("Mul", value, value), [shape[0], 1, shape[1], -1])
    pads = [(size - 1) // 2, 0, size // 2, 0]
    means = node.emit("AveragePool", squares, kernel_shape=[size, 1], pads=pads, count_include_pad=1)
    defaults = {"alpha": 1e-4, "beta": 0.75, "bias": 1}
    alpha, beta, bias = (np.array(node.attributes.get(*item), dtype_of(value)) for item in defaults.items())
    divisor = node.emit("Pow", node.emit("Add", node.emit("Mul", means, alpha), bias), beta)
    return node.emit("CastLike", node.emit("Div", value, node.reshape(divisor, shape)), node[0])


REDUCTIONS: dict[str, Converter] = {
    "BatchNormalization": _batch_normalization,
    "GroupNormalization": _group_normalization,
    "InstanceNormalization": _group_normalization,
    "LayerNormalization": _layer_normalization,
    "LpNormalization": _lp_normalization,
    "LRN": _lrn,
    "MeanVarianceNormalization": _mean_variance_normalization,
    "ReduceL1": _sum_between("Abs", "Identity"),
    "ReduceL2": _sum_between("Mul", "Sqrt"),
    "ReduceLogSum": _sum_between("Identity", "Log"),
    "ReduceLogSumExp": _reduce_log_sum_exp,
    "ReduceSumSquare": _sum_between("Mul", "Identity"),
    **{f"Reduce{x.title()}": _plain_reduction(getattr(relax.op, x)) for x in ("max", "mean", "min", "prod", "sum")},
    **{name: _softmax(name) for name in ("Hardmax", "LogSoftmax", "Softmax")},
}
