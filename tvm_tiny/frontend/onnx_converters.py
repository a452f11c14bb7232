"""Converters that replace TVM's where it has none, is wrong, or gives opaque TIR that no pattern can read."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from tvm import ir, relax

from tvm_tiny.relay_passes.graph import constant, literal, tensor_shape
from tvm_tiny.schedules.tir_traversal import dtype_of

from .onnx_integer_operators import INTEGER_OPERATORS
from .onnx_node import Converter, OnnxNode
from .onnx_quantisation import QUANTISATION
from .onnx_recurrent import RECURRENT
from .onnx_windows import WINDOWS


def _cast(node: OnnxNode) -> ir.Expr:
    wanted = onnx.helper.tensor_dtype_to_np_dtype(node.attributes["to"])
    if wanted.kind not in "biuf" or wanted.name.startswith("float8"):
        raise ValueError(f"C has no type for {wanted}")
    is_same = node.importer.stored_type(node[0]) == wanted
    return node[0] if is_same else relax.op.astype(node[0], wanted.name)


def _cast_like(node: OnnxNode) -> ir.Expr:
    """Only the type of the second input matters, so a constant still folds."""
    return node.emit("Cast", node[0], to=onnx.helper.np_dtype_to_tensor_dtype(node.importer.stored_type(node[1])))


def _clip(node: OnnxNode) -> ir.Expr | None:
    limits = [node.attributes.get("min", -math.inf), node.attributes.get("max", math.inf)]
    for position in range(2):
        if node[position + 1] is not None:
            limit = literal(node[position + 1])
            limits[position] = math.nan if limit is None else limit.item()
    if dtype_of(node[0]) != "float32" or not limits[0] <= limits[1]:
        return None
    largest = float(np.finfo(np.float32).max)
    return relax.op.clip(node[0], *(min(max(float(limit), -largest), largest) for limit in limits))


def _gather(node: OnnxNode) -> ir.Expr:
    """A negative index counts from the end. Others outside the axis are left to the run-time check."""
    data, indices = node[0], node[1]
    axis = node.attributes.get("axis", 0) % data.ty.ndim
    extent = tensor_shape(data)[axis]
    if (known := literal(indices)) is not None:
        if known.size and not -extent <= known.min() <= known.max() < extent:
            raise ValueError(f"an index is outside an axis of {extent}")
        return relax.op.take(data, constant(known % max(extent, 1)), axis)
    zero, size = (relax.const(value, dtype_of(indices)) for value in (0, extent))
    return relax.op.take(data, relax.op.where(relax.op.less(indices, zero), relax.op.add(indices, size), indices), axis)


def _layer_normalization(node: OnnxNode) -> list[ir.Expr]:
    """TVM returns zeros for the mean and the inverse deviation, and cannot broadcast the scale."""
    data, scale, bias = node[0], node[1], node[2]
    axes = list(range(node.attributes.get("axis", -1) % data.ty.ndim, data.ty.ndim))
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


def _pow(node: OnnxNode) -> ir.Expr | None:
    """TVM warns of cubes on standard error, and a product is quicker anyway."""
    exponent = literal(node[1])
    if exponent is None or exponent.size != 1 or exponent.ndim > node[0].ty.ndim or exponent.item() not in (3, 4):
        return None
    return functools.reduce(relax.op.multiply, [node[0]] * int(exponent.item()))


def _folding(operator: Callable[[Any, Any], ir.Expr]) -> Converter:
    """For any number of operands. TVM stacks them and reduces the stack."""
    return lambda node: functools.reduce(operator, node.inputs)


CONVERTERS: dict[str, Converter] = {
    "Cast": _cast,
    "CastLike": _cast_like,
    "Clip": _clip,
    "Gather": _gather,
    "LayerNormalization": _layer_normalization,
    "Max": _folding(relax.op.maximum),
    "Min": _folding(relax.op.minimum),
    "Pow": _pow,
    "Sum": _folding(relax.op.add),
    "com.microsoft.Gelu": lambda node: node.emit("Gelu", node[0]),
    **INTEGER_OPERATORS,
    **QUANTISATION,
    **RECURRENT,
    **WINDOWS,
}
