"""Padding, and the operators that slide a window over a padded tensor."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import constant, literal, tensor_shape
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .onnx_node import Converter, OnnxNode, int64_vector


def explicit_pads(node: OnnxNode, kernel: Sequence[int]) -> list[int]:
    """Before each spatial axis, then after each."""
    mode, sizes = node.attributes.get("auto_pad", "NOTSET"), tensor_shape(node[0])[2:]
    if not mode.startswith("SAME"):
        return node.attributes["pads"] if mode == "NOTSET" and "pads" in node.attributes else [0] * 2 * len(sizes)
    strides, dilations = (node.attributes.get(name, [1] * len(sizes)) for name in ("strides", "dilations"))
    totals = [
        max((ceil_div(size, stride) - 1) * stride + (extent - 1) * dilation + 1 - size, 0)
        for size, extent, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
    return less + more if mode == "SAME_UPPER" else more + less


def _steps(node: OnnxNode, name: str) -> list[int]:
    """The strides or the dilations."""
    rank = node[0].ty.ndim - 2
    steps: list[int] = node.attributes.get(name, [1] * rank)
    if not 1 <= rank <= 3 or len(steps) != rank or min(steps) < 1:
        raise ValueError(f"it must have one to three spatial axes, and positive {name} for each")
    return steps


def _conv(node: OnnxNode) -> ir.Expr:
    """For automatic padding TVM adds a layer of opaque TIR."""
    strides, dilations, kernel = _steps(node, "strides"), _steps(node, "dilations"), tensor_shape(node[1])[2:]
    if tuple(node.attributes.get("kernel_shape", kernel)) != kernel or 0 in tensor_shape(node[1]):
        raise ValueError("its weights are empty, or do not have its kernel_shape")
    convolve, groups = getattr(relax.op.nn, f"conv{len(kernel)}d"), node.attributes.get("group", 1)
    if tensor_shape(node[0])[1] != groups * tensor_shape(node[1])[1]:
        raise ValueError("its weights do not fit the channels of its input")
    result = convolve(node[0], node[1], strides, explicit_pads(node, kernel), dilations, groups)
    return result if node[2] is None else relax.op.add(result, node.reshape(node[2], [1, -1] + [1] * len(kernel)))


def _conv_transpose(node: OnnxNode) -> Any:
    """A convolution, with the kernel turned round, over the input with zeros between its elements."""
    strides, dilations, groups = _steps(node, "strides"), _steps(node, "dilations"), node.attributes.get("group", 1)
    (batch, channels, *sizes), (_, width, *kernel) = tensor_shape(node[0]), tensor_shape(node[1])
    rank, mode = len(sizes), node.attributes.get("auto_pad", "NOTSET")
    reach, spread = (np.array(kernel) - 1) * dilations, np.array(sizes) * strides
    extra, gaps = np.array(node.attributes.get("output_padding", [0] * rank)), np.array(strides) - 1
    before, after = np.reshape(node.attributes.get("pads", [0] * 2 * rank), (2, rank))
    if "output_shape" in node.attributes or mode.startswith("SAME"):
        total = spread - gaps + reach + extra - node.attributes.get("output_shape", spread)[-rank:]
        total = total if "output_shape" in node.attributes else np.maximum(total, 0)
        before = np.maximum(total // 2 if mode == "SAME_UPPER" else total - total // 2, 0)
        after = total - before

    value = node[0]
    for axis in np.flatnonzero(gaps).tolist():
        shape = [batch, channels, *spread[:axis], sizes[axis], 1, *sizes[axis + 1 :]]
        value = node.emit(
            "Pad", node.reshape(value, shape), int64_vector([0, gaps[axis]]), None, int64_vector([axis + 3])
        )
    pads, spatial = np.concatenate([reach - before, reach - after + extra - gaps]), np.arange(2, 2 + rank)
    value = node.emit("Pad", node.reshape(value, [batch, channels, *spread]), np.minimum(pads, 0), None, spatial)
    weights = node.reshape(node[1], [groups, channels // groups, width, math.prod(kernel)])
    weights = node.emit(
        "Gather", node.emit("Transpose", weights, perm=[0, 2, 1, 3]), np.arange(math.prod(kernel))[::-1], axis=3
    )
    weights = node.reshape(weights, [groups * width, channels // groups, *kernel])
    return node.emit(
        "Conv", value, weights, node[2], pads=np.maximum(pads, 0).tolist(), dilations=dilations, group=groups
    )


def _pool(node: OnnxNode, kind: str, value: Any, *, counts_overhang: bool = False) -> ir.Expr:
    """With ceil_mode the last window may overhang the padding. That becomes more padding, which no average counts."""
    strides, dilations, kernel = _steps(node, "strides"), _steps(node, "dilations"), node.attributes["kernel_shape"]
    sizes, (before, after) = np.array(tensor_shape(value)[2:]), np.reshape(explicit_pads(node, kernel), (2, -1))
    slack = sizes + before + after - (np.array(kernel) - 1) * dilations - 1
    counts = slack // strides + 1
    if node.attributes.get("ceil_mode") and node.attributes.get("auto_pad", "NOTSET") == "NOTSET":
        counts += (slack % strides > 0) & (counts * strides < sizes + before)
    if counts.min() < 1 or min(kernel) < 1:
        raise ValueError("its window does not fit its input")
    overhang = np.maximum((counts - 1) * strides - slack, 0)
    pool = functools.partial(
        getattr(relax.op.nn, f"{kind}_pool{len(kernel)}d"),
        *(value, kernel, strides, [*before.tolist(), *(after + overhang).tolist()], dilations),
    )
    counts_pads = bool(node.attributes.get("count_include_pad") and (before + after).any())
    if kind == "max" or counts_overhang:
        return pool(count_include_pad=counts_overhang)
    if max(dilations) == 1 and not (counts_pads and overhang.any()):
        return pool(count_include_pad=counts_pads)
    if node.attributes.get("count_include_pad") and overhang.any() and max(dilations) > 1:
        raise ValueError(
            "with dilations, ceil_mode and count_include_pad, onnxruntime and the standard's tests disagree"
        )
    # TVM counts the elements of such windows wrongly.
    factor = np.ones(())
    for axis, extent in enumerate(kernel):
        taps = np.arange(counts[axis])[:, None] * strides[axis] + np.arange(extent) * dilations[axis] - before[axis]
        start, end = (-before[axis], sizes[axis] + after[axis]) if counts_pads else (0, sizes[axis])
        factor = factor[..., None] * extent / np.maximum(((taps >= start) & (taps < end)).sum(1), 1)
    return relax.op.multiply(pool(count_include_pad=True), constant(factor.astype(dtype_of(value))))


def _lp_pool(node: OnnxNode) -> Any:
    value, power = node.to_float32(node[0]), node.attributes.get("p", 2)
    numbers = np.array([power, math.prod(node.attributes["kernel_shape"]), 1 / power], dtype_of(value))
    means = _pool(node, "avg", node.emit("Pow", node.emit("Abs", value), numbers[0]), counts_overhang=True)
    return node.emit("CastLike", node.emit("Pow", node.emit("Mul", means, numbers[1]), numbers[2]), node[0])


def _pad(node: OnnxNode) -> ir.Expr:
    """Negative pads crop. The modes that repeat the data are a gather along each axis."""
    value, mode = node[0], node.attributes.get("mode", "constant")
    shape, axes = tensor_shape(value), node.known(3, "axes")
    pads = np.zeros((len(shape), 2), np.int64)
    given = node.attributes["pads"] if node.opset < 11 else node.required(1, "pads")
    pads[slice(None) if axes is None else axes] = np.reshape(given, (2, -1)).T
    if mode not in ("constant", "edge", "reflect", "wrap"):
        raise ValueError(f"its mode {mode!r} is unknown")
    fill = constant(np.array(node.attributes.get("value", 0), dtype_of(node[0]))) if node[2] is None else node[2]
    if np.any(shape + np.minimum(pads, 0).sum(1) <= 0):
        if mode != "constant":
            raise ValueError("it crops away all that it would repeat")
        return relax.op.broadcast_to(node.reshape(fill, []), (shape + pads.sum(1)).tolist())
    for axis, (size, (before, after)) in enumerate(zip(shape, pads.tolist(), strict=True)):
        if before < 0 or after < 0:
            value = relax.op.strided_slice(value, [axis], [max(-before, 0)], [size + min(after, 0)])
        if mode != "constant" and (before > 0 or after > 0):
            kept = np.arange(size + min(before, 0) + min(after, 0))
            value = relax.op.take(value, constant(np.pad(kept, (max(before, 0), max(after, 0)), mode)), axis)
    if mode != "constant" or pads.max(initial=0) <= 0:
        return value
    widths, known = np.maximum(pads, 0), literal(fill)
    if known is not None and dtype_of(fill) == "float32" and np.isfinite(known).all():
        return relax.op.nn.pad(value, widths.reshape(-1).tolist(), pad_value=known.item())
    for axis, pair in enumerate(widths.tolist()):
        value = node.importer.normalise(value)
        sides = [[*tensor_shape(value)[:axis], width, *tensor_shape(value)[axis + 1 :]] for width in pair]
        first, last = ([relax.op.broadcast_to(relax.op.reshape(fill, []), side)] * (side[axis] > 0) for side in sides)
        value = relax.op.concat([*first, value, *last], axis) if any(pair) else value
    return value


WINDOWS: dict[str, Converter] = {
    "AveragePool": lambda node: _pool(node, "avg", node[0]),
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "LpPool": _lp_pool,
    "MaxPool": lambda node: _pool(node, "max", node[0]),
    "Pad": _pad,
}
