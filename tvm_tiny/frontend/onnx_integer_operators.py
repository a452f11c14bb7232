"""Operators on quantised tensors (QOperator files), as the QDQ form that says the same; and dynamic quantisation."""

from typing import Any

import numpy as np
import onnx
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import constant, tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .onnx_node import Converter, OnnxNode
from .onnx_windows import explicit_pads


def _real(node: OnnxNode, first: int, axis: int = 0) -> Any:
    """The tensor at input `first`, whose scale and zero point follow it, as float32."""
    return node.emit(
        "DequantizeLinear",
        node[first],
        node.emit("Cast", node[first + 1], to=onnx.TensorProto.FLOAT),
        node[first + 2],
        axis=axis,
    )


def _quantised(node: OnnxNode, value: Any, first: int, like: int = 0) -> Any:
    """With the scale and zero point at input `first`. A missing zero point has the type of input `like`."""
    zero = np.zeros((), dtype_of(node[like])) if node[first + 1] is None else node[first + 1]
    return node.emit("QuantizeLinear", value, node[first], zero)


def _bias(node: OnnxNode, position: int) -> Any:
    """int32, at the product of the scales of the two operands."""
    if node[position] is None:
        return None
    return node.emit("DequantizeLinear", node[position], node.emit("Mul", node[1], node[4]), axis=-1)


def _conv(node: OnnxNode) -> Any:
    return _quantised(node, node.emit("Conv", _real(node, 0), _real(node, 3), _bias(node, 8), **node.attributes), 6)


def _matmul(node: OnnxNode) -> Any:
    return _quantised(node, node.emit("MatMul", _real(node, 0, -2), _real(node, 3, -1)), 6)


def _gemm(node: OnnxNode) -> Any:
    alpha, weights = node.attributes.get("alpha", 1.0), _real(node, 3, 0 if node.attributes.get("transB") else 1)
    result = node.emit("Gemm", _real(node, 0), weights, _bias(node, 6), **node.attributes, beta=alpha)
    return result if node[7] is None else _quantised(node, result, 7)


def _binary(op_type: str) -> Converter:
    return lambda node: _quantised(node, node.emit(op_type, _real(node, 0), _real(node, 3)), 6)


def _unary(op_type: str) -> Converter:
    def convert(node: OnnxNode) -> Any:
        attributes, value, rank = dict(node.attributes), _real(node, 0), node[0].ty.ndim
        is_last = attributes.pop("channels_last", 0)
        value = node.emit("Transpose", value, perm=[0, rank - 1, *range(1, rank - 1)]) if is_last else value
        value = node.emit(op_type, value, **attributes)
        return _quantised(node, node.emit("Transpose", value, perm=[0, *range(2, rank), 1]) if is_last else value, 3)

    return convert


def _softmax(node: OnnxNode) -> Any:
    """Before opset 13 the axis and all after it are one."""
    value, axis = _real(node, 0), node.attributes.get("axis", -1)
    if node.attributes["opset"] >= 13:
        return _quantised(node, node.emit("Softmax", value, axis=axis), 3)
    flat = node.emit("Softmax", node.emit("Flatten", value, axis=axis))
    return _quantised(node, node.emit("Reshape", flat, np.array(tensor_shape(value))), 3)


def _concat(node: OnnxNode) -> Any:
    parts = [_real(node, first) for first in range(2, len(node.inputs), 3)]
    return _quantised(node, node.emit("Concat", *parts, **node.attributes), 0, like=2)


def _where(node: OnnxNode) -> Any:
    return _quantised(node, node.emit("Where", node[0], _real(node, 1), _real(node, 4)), 7, like=1)


def _centred(node: OnnxNode, value: Any, zero: Any) -> Any:
    wide = node.importer.normalise(relax.op.astype(value, "int32"))
    return node.importer.normalise(wide if zero is None else relax.op.subtract(wide, relax.op.astype(zero, "int32")))


def _matmul_integer(node: OnnxNode) -> ir.Expr:
    """The weights' zero point is taken out of the product, so that they stay eight bits wide."""
    by_row = node[2] is not None and node[2].ty.ndim == 1 and node[0].ty.ndim > 1
    data = _centred(node, node[0], relax.op.reshape(node[2], [-1, 1]) if by_row else node[2])
    product = relax.op.matmul(data, node[1], out_dtype="int32")
    if node[3] is None:
        return product
    sums = relax.op.sum(data, -1, keepdims=node[1].ty.ndim > 1)
    return relax.op.subtract(product, relax.op.multiply(sums, relax.op.astype(node[3], "int32")))


def _conv_integer(node: OnnxNode) -> ir.Expr:
    data, shape = _centred(node, node[0], node[2]), tensor_shape(node[1])
    rank, groups = len(shape) - 2, node.attributes.get("group", 1)

    def convolve(weights: ir.Expr) -> ir.Expr:
        strides, dilations = (node.attributes.get(key, [1] * rank) for key in ("strides", "dilations"))
        operator = getattr(relax.op.nn, f"conv{rank}d")
        pads = explicit_pads(node, shape[2:])
        return node.importer.normalise(operator(data, weights, strides, pads, dilations, groups, out_dtype="int32"))

    if node[3] is None:
        return convolve(node[1])
    sums = relax.op.repeat(convolve(constant(np.ones((groups, *shape[1:]), np.int8))), shape[0] // groups, 1)
    zero = node.reshape(relax.op.astype(node[3], "int32"), [-1] + [1] * rank)
    return relax.op.subtract(convolve(node[1]), relax.op.multiply(sums, zero))


def _scaled_integer_product(node: OnnxNode, inputs: list[Any]) -> Any:
    """inputs: both operands, both scales, both zero points, and a bias."""
    product = node.emit("Cast", node.emit("MatMulInteger", *inputs[:2], *inputs[4:6]), to=onnx.TensorProto.FLOAT)
    result = node.emit("Mul", product, node.emit("Mul", *inputs[2:4]))
    return result if inputs[6] is None else node.emit("Add", result, inputs[6])


def _dynamic_quantize_matmul(node: OnnxNode) -> Any:
    data, scale, zero = node.emit("DynamicQuantizeLinear", node[0], outputs=3)
    return _scaled_integer_product(node, [data, node[1], scale, node[2], zero, node[3], node[4]])


def _dynamic_quantize_linear(node: OnnxNode) -> list[Any]:
    """An input of all zeros gets a scale of 1, as in onnxruntime; the standard's formula would divide by zero."""
    zero, one, steps = (constant(np.float32(value)) for value in (0, 1, 255))
    low = node.importer.normalise(relax.op.minimum(relax.op.min(node[0]), zero))
    span = node.importer.normalise(relax.op.subtract(relax.op.maximum(relax.op.max(node[0]), zero), low))
    scale = node.importer.normalise(relax.op.where(relax.op.equal(span, zero), one, relax.op.divide(span, steps)))
    offset = relax.op.round(relax.op.clip(relax.op.negative(relax.op.divide(low, scale)), 0.0, 255.0))
    point = node.importer.normalise(relax.op.astype(offset, "uint8"))
    return [relax.op.quantize(node[0], scale, point, 0, "uint8"), scale, point]


INTEGER_OPERATORS: dict[str, Converter] = {
    "ConvInteger": _conv_integer,
    "DynamicQuantizeLinear": _dynamic_quantize_linear,
    "MatMulInteger": _matmul_integer,
    "QLinearConv": _conv,
    "QLinearMatMul": _matmul,
    "com.microsoft.DynamicQuantizeMatMul": _dynamic_quantize_matmul,
    "com.microsoft.MatMulIntegerToFloat": lambda node: _scaled_integer_product(node, [node[i] for i in range(7)]),
    "com.microsoft.QGemm": _gemm,
    "com.microsoft.QLinearConcat": _concat,
    "com.microsoft.QLinearSoftmax": _softmax,
    "com.microsoft.QLinearWhere": _where,
    **{f"com.microsoft.QLinear{name}": _binary(name) for name in ("Add", "Mul")},
    **{
        f"com.microsoft.QLinear{name}": _unary(name)
        for name in ("AveragePool", "GlobalAveragePool", "LeakyRelu", "Sigmoid")
    },
}
