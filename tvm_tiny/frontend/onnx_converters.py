"""Converters that replace TVM's where its result is wrong, or is opaque TIR that no pattern can read.

Each takes a node's inputs, attributes and opset, and returns None to leave the node to TVM.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph import constant, literal, tensor_shape
from tvm_tiny.schedules.tir_traversal import dtype_of

Converter = Callable[[Sequence[Any], dict[str, Any], int], ir.Expr | None]


def _clip(inputs: Sequence[Any], attributes: dict[str, Any], opset: int) -> ir.Expr | None:
    limits = [attributes.get("min", -math.inf), attributes.get("max", math.inf)]
    for position in range(2):
        if inputs[position + 1] is not None:
            limit = literal(inputs[position + 1])
            limits[position] = math.nan if limit is None else limit.item()
    if dtype_of(inputs[0]) != "float32" or not limits[0] <= limits[1]:
        return None
    largest = float(np.finfo(np.float32).max)
    return relax.op.clip(inputs[0], *(min(max(float(limit), -largest), largest) for limit in limits))


def _conv(inputs: Sequence[Any], attributes: dict[str, Any], opset: int) -> None:
    """Spell automatic padding out; TVM would add an opaque layer for it."""
    mode = attributes.get("auto_pad")
    if mode not in (b"SAME_UPPER", b"SAME_LOWER"):
        return
    sizes, kernel = tensor_shape(inputs[0])[2:], tensor_shape(inputs[1])[2:]
    strides, dilations = (attributes.get(name, [1] * len(sizes)) for name in ("strides", "dilations"))
    totals = [
        max((-(-size // stride) - 1) * stride + (extent - 1) * dilation + 1 - size, 0)
        for size, extent, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
    attributes["pads"] = less + more if mode == b"SAME_UPPER" else more + less
    del attributes["auto_pad"]


def _gather(inputs: Sequence[Any], attributes: dict[str, Any], opset: int) -> ir.Expr:
    """A negative index counts from the end. Others outside the axis are left to the run-time check."""
    data, indices = inputs[0], inputs[1]
    axis = attributes.get("axis", 0) % data.ty.ndim
    extent = tensor_shape(data)[axis]
    if (known := literal(indices)) is not None:
        if known.size and not -extent <= known.min() <= known.max() < extent:
            raise ValueError(f"an index is outside an axis of {extent}")
        return relax.op.take(data, constant(known % max(extent, 1)), axis)
    zero, size = (relax.const(value, dtype_of(indices)) for value in (0, extent))
    return relax.op.take(data, relax.op.where(relax.op.less(indices, zero), relax.op.add(indices, size), indices), axis)


def _layer_normalization(inputs: Sequence[Any], attributes: dict[str, Any], opset: int) -> ir.Expr:
    """TVM returns zeros for the mean and the inverse deviation, and cannot broadcast the scale."""
    data, scale, bias = inputs[0], inputs[1], inputs[2]
    axes = list(range(attributes.get("axis", -1) % data.ty.ndim, data.ty.ndim))
    shape, epsilon = tensor_shape(data)[axes[0] :], attributes.get("epsilon", 1e-5)
    ones, zeros = (constant(np.full(shape, value, dtype_of(data))) for value in (1, 0))
    if all(x is None or tensor_shape(x) == shape for x in (scale, bias)):
        result = relax.op.nn.layer_norm(data, scale, zeros if bias is None else bias, axes, epsilon)
    else:
        result = relax.op.multiply(relax.op.nn.layer_norm(data, ones, zeros, axes, epsilon), scale)
        result = result if bias is None else relax.op.add(result, bias)
    wide = relax.op.astype(data, "float32")
    variance = relax.op.add(relax.op.variance(wide, axes, keepdims=True), relax.const(epsilon, "float32"))
    return ir.Tuple([result, relax.op.mean(wide, axes, keepdims=True), relax.op.rsqrt(variance)])


def _pad(inputs: Sequence[Any], attributes: dict[str, Any], opset: int) -> ir.Expr | None:
    pads = attributes.get("pads") if opset < 11 else literal(inputs[1])
    value = attributes.get("value", 0.0) if inputs[2] is None else literal(inputs[2])
    is_plain = (
        attributes.get("mode", b"constant") == b"constant" and inputs[3] is None and dtype_of(inputs[0]) == "float32"
    )
    if not is_plain or pads is None or value is None or min(pads) < 0:
        return None
    return relax.op.nn.pad(
        inputs[0], np.reshape(pads, (2, -1)).T.reshape(-1).tolist(), pad_value=np.asarray(value).item()
    )


def _extremum(operator: Callable[[ir.Expr, ir.Expr], ir.Expr]) -> Converter:
    """TVM stacks the operands and reduces them."""
    return lambda inputs, attributes, opset: functools.reduce(operator, list(inputs))


CONVERTERS: dict[str, Converter] = {
    "Clip": _clip,
    "Conv": _conv,
    "Gather": _gather,
    "LayerNormalization": _layer_normalization,
    "Max": _extremum(relax.op.maximum),
    "Min": _extremum(relax.op.minimum),
    "Pad": _pad,
}
