"""Padding, and the operators that slide a window over a padded tensor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph import constant, literal, tensor_shape
from tvm_tiny.schedules.tir_traversal import dtype_of

from .onnx_node import Converter, OnnxNode


def explicit_pads(node: OnnxNode, kernel: Sequence[int]) -> list[int]:
    """Before each spatial axis, then after each."""
    mode, sizes = node.attributes.get("auto_pad", "NOTSET"), tensor_shape(node[0])[2:]
    if not mode.startswith("SAME"):
        return node.attributes["pads"] if mode == "NOTSET" and "pads" in node.attributes else [0] * 2 * len(sizes)
    strides, dilations = (node.attributes.get(name, [1] * len(sizes)) for name in ("strides", "dilations"))
    totals = [
        max((-(-size // stride) - 1) * stride + (extent - 1) * dilation + 1 - size, 0)
        for size, extent, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
    return less + more if mode == "SAME_UPPER" else more + less


def _with_explicit_pads(op_type: str) -> Converter:
    """For automatic padding TVM adds a layer of opaque TIR."""

    def convert(node: OnnxNode) -> Any:
        if "auto_pad" not in node.attributes:
            return None
        kernel = node.attributes.get("kernel_shape") or tensor_shape(node[1])[2:]
        attributes = node.attributes | {"auto_pad": None, "pads": explicit_pads(node, kernel)}
        if node.attributes["auto_pad"] != "NOTSET" and "ceil_mode" in attributes:
            attributes["ceil_mode"] = 0
        return node.emit(op_type, *node.inputs, outputs=node.outputs, **attributes)

    return convert


def _pad(node: OnnxNode) -> ir.Expr:
    """Negative pads crop. The modes that repeat the data are a gather along each axis."""
    value, mode = node[0], node.attributes.get("mode", "constant")
    shape, axes = tensor_shape(value), node.known(3, "axes")
    pads = np.zeros((len(shape), 2), np.int64)
    given = node.attributes["pads"] if node.opset < 11 else node.known(1, "pads")
    pads[slice(None) if axes is None else axes] = np.reshape(given, (2, -1)).T
    for axis, (size, (before, after)) in enumerate(zip(shape, pads.tolist(), strict=True)):
        if before < 0 or after < 0:
            value = relax.op.strided_slice(value, [axis], [max(-before, 0)], [size + min(after, 0)])
        if mode != "constant" and (before > 0 or after > 0):
            kept = np.arange(size + min(before, 0) + min(after, 0))
            value = relax.op.take(value, constant(np.pad(kept, (max(before, 0), max(after, 0)), mode)), axis)
    if mode != "constant" or pads.max(initial=0) <= 0:
        return value
    fill = constant(np.array(node.attributes.get("value", 0), dtype_of(node[0]))) if node[2] is None else node[2]
    widths, known = np.maximum(pads, 0), literal(fill)
    if known is not None and dtype_of(fill) == "float32" and np.isfinite(known).all():
        return relax.op.nn.pad(value, widths.reshape(-1).tolist(), pad_value=known.item())
    for axis, pair in enumerate(widths.tolist()):
        value = node.importer.normalise(value)
        sides = [[*tensor_shape(value)[:axis], width, *tensor_shape(value)[axis + 1 :]] for width in pair]
        before, after = ([relax.op.broadcast_to(relax.op.reshape(fill, []), side)] * (side[axis] > 0) for side in sides)
        value = relax.op.concat([*before, value, *after], axis) if any(pair) else value
    return value


WINDOWS: dict[str, Converter] = {
    "Pad": _pad,
    **{name: _with_explicit_pads(name) for name in ("AveragePool", "Conv", "LpPool", "MaxPool")},
}
