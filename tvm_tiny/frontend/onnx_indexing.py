"""Operators that pick or place elements by index.

A negative index counts from the end. A constant one outside its axis is refused; any other ends the run with an error.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import literal, tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .onnx_node import Converter, OnnxNode, int64_vector


def _from_start(node: OnnxNode, indices: Any, extent: int) -> Any:
    known = literal(indices)
    if known is not None and known.size and not -extent <= known.min() <= known.max() < extent:
        raise ValueError(f"an index is outside an axis of {extent}")
    if extent == 0:
        raise ValueError("it indexes an empty axis")
    zero, size = (np.array(value, dtype_of(indices)) for value in (0, extent))
    return node.emit("Where", node.emit("Less", indices, zero), node.emit("Add", indices, size), indices)


def _flat_index(node: OnnxNode, coordinates: Sequence[Any], extents: Sequence[int]) -> Any:
    """Into those axes taken as one; -1 where any coordinate is outside its own. NumPy coordinates are trusted."""
    total: Any = np.int64(0)
    is_valid: Any = np.True_
    for coordinate, extent in zip(coordinates, extents, strict=True):
        index = coordinate
        if isinstance(coordinate, ir.Expr):
            given = _from_start(node, node.emit("Cast", coordinate, to=onnx.TensorProto.INT64), extent)
            index = node.emit("Min", node.emit("Max", given, np.int64(0)), np.int64(extent - 1))
            is_valid = node.emit("And", is_valid, node.emit("Equal", index, given))
        total = node.emit("Add", node.emit("Mul", total, np.int64(extent)), index)
    return node.emit("Where", is_valid, total, np.int64(-1))


def _rows_and_index(node: OnnxNode, batch_axes: int) -> tuple[Any, Any]:
    """For indices whose last axis holds coordinates: the data with the indexed axes as one, and the index into it."""
    shape, (*positions, count) = tensor_shape(node[0]), tensor_shape(node[1])
    depth = batch_axes + count
    if not 0 <= batch_axes < depth <= len(shape) or tuple(positions[:batch_axes]) != shape[:batch_axes]:
        raise ValueError("its indices do not fit its data")
    batch = np.indices(positions, np.int64, sparse=True)[:batch_axes]
    coordinates = [node.emit("Gather", node[1], np.int64(axis), axis=-1) for axis in range(count)]
    rows = node.reshape(node[0], [math.prod(shape[:depth]), *shape[depth:]])
    return rows, _flat_index(node, [*batch, *coordinates], shape[:depth])


def _element_axis(node: OnnxNode) -> int:
    shape, picked = tensor_shape(node[0]), tensor_shape(node[1])
    axis = node.axis(0)
    if len(shape) != len(picked) or any(picked[other] > shape[other] for other in range(len(shape)) if other != axis):
        raise ValueError("its indices do not fit its data")
    return axis


def _gather(node: OnnxNode) -> ir.Expr:
    axis = node.axis(0)
    return relax.op.take(node[0], _from_start(node, node[1], tensor_shape(node[0])[axis]), axis)


def _gather_elements(node: OnnxNode) -> ir.Expr:
    axis = _element_axis(node)
    return relax.op.gather_elements(node[0], _from_start(node, node[1], tensor_shape(node[0])[axis]), axis)


def _gather_nd(node: OnnxNode) -> ir.Expr:
    return relax.op.take(*_rows_and_index(node, node.attributes.get("batch_dims", 0)), 0)


def _scatter_rows(node: OnnxNode, rows: Any, index: Any) -> ir.Expr:
    row, count = tensor_shape(rows)[1:], math.prod(tensor_shape(index))
    if tensor_shape(node[2]) != tensor_shape(index) + row:
        raise ValueError("its updates do not fit its indices")
    if count == 0:
        return node[0]
    reduction = node.attributes.get("reduction", "none").replace("none", "update")
    if reduction == "mean":
        raise ValueError("its reduction 'mean' has no converter")
    result = relax.op.scatter_nd(rows, node.reshape(index, [count, 1]), node.reshape(node[2], [count, *row]), reduction)
    return node.reshape(result, tensor_shape(node[0]))


def _scatter_elements(node: OnnxNode) -> ir.Expr:
    """TVM's own takes the strides of the indices for those of the data."""
    coordinates: list[Any] = list(np.indices(tensor_shape(node[1]), np.int64, sparse=True))
    coordinates[_element_axis(node)] = node[1]
    return _scatter_rows(node, node.reshape(node[0], [-1]), _flat_index(node, coordinates, tensor_shape(node[0])))


def _one_hot(node: OnnxNode) -> Any:
    """An index outside the depth gives a row with nothing on."""
    depth, rank = int(node.required(1, "depth").item()), node[0].ty.ndim + 1
    axis = node.attributes.get("axis", -1) % rank
    indices = node.emit("Unsqueeze", node.emit("Cast", node[0], to=onnx.TensorProto.INT64), int64_vector([axis]))
    classes = node.emit("Range", np.int64(0), np.int64(depth), np.int64(1))
    classes = node.reshape(classes, [depth] + [1] * (rank - axis - 1))
    from_end = node.emit("Sub", classes, np.int64(depth))
    is_on = node.emit("Or", node.emit("Equal", indices, classes), node.emit("Equal", indices, from_end))
    return node.emit("Where", is_on, *(node.emit("Gather", node[2], np.int64(which)) for which in (1, 0)))


def _slice(node: OnnxNode) -> Any:
    """Before opset 10 the limits are attributes."""
    if node.opset >= 10:
        return None
    limits = [int64_vector(node.attributes[name]) for name in ("starts", "ends", "axes") if name in node.attributes]
    return node.emit("Slice", node[0], *limits)


def _top_k(node: OnnxNode) -> list[ir.Expr]:
    """Always sorted, which the standard allows."""
    count = node.attributes["k"] if node.opset < 10 else node.required(1, "K").item()
    axis, is_largest = node.axis(-1), bool(node.attributes.get("largest", 1))
    if not 0 < count <= tensor_shape(node[0])[axis]:
        raise ValueError(f"it asks for {count} of {tensor_shape(node[0])[axis]} elements")
    indices = node.importer.normalise(relax.op.topk(node[0], count, axis, "indices", is_largest, "int64"))
    return [relax.op.gather_elements(node[0], indices, axis), indices]


INDEXING: dict[str, Converter] = {
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "OneHot": _one_hot,
    "Scatter": _scatter_elements,
    "ScatterElements": _scatter_elements,
    "ScatterND": lambda node: _scatter_rows(node, *_rows_and_index(node, 0)),
    "Slice": _slice,
    "TopK": _top_k,
}
