"""Converters that replace TVM's where it has none, is wrong, or gives opaque TIR that no pattern can read."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import constant, literal, tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .onnx_control_flow import CONTROL_FLOW
from .onnx_einsum import einsum
from .onnx_indexing import INDEXING
from .onnx_integer_operators import INTEGER_OPERATORS
from .onnx_node import Converter, OnnxNode, int64_vector
from .onnx_quantisation import QUANTISATION
from .onnx_recurrent import RECURRENT
from .onnx_reductions import REDUCTIONS
from .onnx_resize import RESIZE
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


def _bit_shift(node: OnnxNode) -> Any:
    """A count that is negative, or the width or more, shifts every bit out. C leaves those undefined."""
    dtype, is_left = np.dtype(dtype_of(node[0])), node.attributes["direction"] == "LEFT"
    shift = relax.op.left_shift if is_left else relax.op.right_shift
    zero, last = np.array(0, dtype), np.array(8 * dtype.itemsize - 1, dtype)
    count = node.emit("Min", node.emit("Max", node[1], zero), last)
    emptied = shift(node[0], constant(last)) if dtype.kind == "i" and not is_left else zero
    return node.emit("Where", node.emit("Equal", count, node[1]), shift(node[0], count), emptied)


def _concat(node: OnnxNode) -> ir.Expr:
    parts = [part for part in node.inputs if 0 not in tensor_shape(part)]
    return relax.op.concat(parts, node.axis(1)) if len(parts) > 1 else parts[0]


def _cum_prod(node: OnnxNode) -> Any:
    axis = node.required(1, "axis").item() % node[0].ty.ndim

    def ordered(value: ir.Expr) -> ir.Expr:
        return relax.op.flip(value, axis) if node.attributes.get("reverse") else value

    return ordered(relax.op.cumprod(ordered(node[0]), axis, exclusive=bool(node.attributes.get("exclusive"))))


def _dropout(node: OnnxNode) -> list[Any]:
    is_training, ratio = node.known(2, "training mode"), None if node[1] is None else literal(node[1])
    if is_training is not None and is_training.any() and (ratio is None or ratio.any()):
        raise ValueError("it is in training mode; call eval() on the model before exporting it")
    kept = constant(np.ones((), "bool" if node.opset >= 10 else dtype_of(node[0])))
    return [node[0], relax.op.broadcast_to(kept, tensor_shape(node[0]))]


def _expm1(node: OnnxNode) -> Any:
    """As tanh(x / 2) (exp(x) + 1), in which nothing cancels."""
    value = node.to_float32(node[0])
    half, one = (np.array(number, dtype_of(value)) for number in (0.5, 1))
    power = node.emit("Exp", value)
    result = node.emit("Mul", node.emit("Tanh", node.emit("Mul", value, half)), node.emit("Add", power, one))
    return node.emit("CastLike", result, node[0])


def _eye_like(node: OnnxNode) -> Any:
    zeros = node.emit("Expand", np.zeros((), dtype_of(node[0])), int64_vector(tensor_shape(node[0])))
    return node.emit("EyeLike", zeros, **node.attributes)


def _is_inf(node: OnnxNode) -> Any:
    signs = [sign for sign, name in ((1, "positive"), (-1, "negative")) if node.attributes.get(f"detect_{name}", 1)]
    tests = [node.emit("Equal", node[0], np.array(sign * math.inf, dtype_of(node[0]))) for sign in signs]
    never = relax.op.broadcast_to(constant(np.False_), tensor_shape(node[0]))
    return functools.reduce(relax.op.logical_or, tests) if tests else never


def _log1p(node: OnnxNode) -> Any:
    """Near zero as 2 atanh(x / (2 + x)), since 1 + x would round x away."""
    value = node.to_float32(node[0])
    half, one, two = (np.array(number, dtype_of(value)) for number in (0.5, 1, 2))
    near = node.emit("Mul", node.emit("Atanh", node.emit("Div", value, node.emit("Add", value, two))), two)
    far = node.emit("Log", node.emit("Add", value, one))
    return node.emit(
        "CastLike", node.emit("Where", node.emit("Less", node.emit("Abs", value), half), near, far), node[0]
    )


def _roi_align(node: OnnxNode) -> None:
    if node.attributes.get("mode") == "max":
        raise ValueError("TVM takes the maximum in another way than the standard does")


def _mean(node: OnnxNode) -> Any:
    return node.emit("Div", node.emit("Sum", *node.inputs), np.array(len(node.inputs), dtype_of(node[0])))


def _pow(node: OnnxNode) -> Any:
    """The operands may differ in type. Cubes are products, which is how patterns and tables know them."""
    exponent = literal(node[1])
    is_scalar = exponent is not None and exponent.size == 1 and exponent.ndim <= node[0].ty.ndim
    is_float = dtype_of(node[0]).startswith("float")
    if exponent is not None and is_scalar and exponent.item() in ((3, 4) if is_float else range(1, 9)):
        return functools.reduce(relax.op.multiply, [node[0]] * int(exponent.item()))
    base = node[0] if is_float else node.emit("Cast", node[0], to=onnx.TensorProto.DOUBLE)
    return node.emit("CastLike", relax.op.power(base, node.emit("CastLike", node[1], base)), node[0])


def _tile(node: OnnxNode) -> ir.Expr | None:
    """As a broadcast, which attention reads in place: grouped queries repeat their keys so."""
    repeats = literal(node[1]) if len(node.inputs) == 2 else None
    if repeats is None:
        return None
    pairs = list(zip(repeats.tolist(), tensor_shape(node[0]), strict=True))
    axes = [axis for count, size in pairs for axis in ((1, count), (size, size)) if axis != (1, 1)]
    spread = relax.op.broadcast_to(relax.op.reshape(node[0], [old for old, _ in axes]), [new for _, new in axes])
    return relax.op.reshape(spread, [count * size for count, size in pairs]) if axes else node[0]


def _folding(operator: Callable[[Any, Any], ir.Expr]) -> Converter:
    """For any number of operands. TVM stacks them and reduces the stack."""
    return lambda node: functools.reduce(operator, node.inputs)


CONVERTERS: dict[str, Converter] = {
    "BitShift": _bit_shift,
    "Cast": _cast,
    "CastLike": _cast_like,
    "Clip": _clip,
    "Concat": _concat,
    "CumProd": _cum_prod,
    "Dropout": _dropout,
    "Einsum": einsum,
    "Expm1": _expm1,
    "EyeLike": _eye_like,
    "IsInf": _is_inf,
    "Log1p": _log1p,
    "Max": _folding(relax.op.maximum),
    "Mean": _mean,
    "Min": _folding(relax.op.minimum),
    "Pow": _pow,
    "RoiAlign": _roi_align,
    "Sum": _folding(relax.op.add),
    "Tile": _tile,
    "com.microsoft.Gelu": lambda node: node.emit("Gelu", node[0]),
    **CONTROL_FLOW,
    **INDEXING,
    **INTEGER_OPERATORS,
    **QUANTISATION,
    **RECURRENT,
    **REDUCTIONS,
    **RESIZE,
    **WINDOWS,
}
