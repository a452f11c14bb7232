"""The TFLite operators that move, pick or count elements. They treat every type alike."""

from collections.abc import Callable, Sequence

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import constant, literal

from .tflite_file import Node, require
from .tflite_fixed_point import round_away

Converter = Callable[[Node, Sequence[ir.Expr]], ir.Expr]


def axis_of(axis: int, rank: int) -> int:
    require(-rank <= axis < rank, f"it has no axis {axis}")
    return axis % rank


def split_into_slices(node: Node, values: Sequence[ir.Expr]) -> list[ir.Expr]:
    shape, parts = node.inputs[1].shape, len(node.outputs)
    axis = axis_of(node.inputs[0].constant.item(), len(shape))
    require(shape[axis] % parts == 0, "its parts are not equal")
    step = shape[axis] // parts
    return [relax.op.strided_slice(values[1], [axis], [i * step], [(i + 1) * step], [1]) for i in range(parts)]


def _reshape(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    """To the shape that the file gives the result, as in TFLite Micro."""
    require(all(tensor.data is not None for tensor in node.inputs[1:]), "its shape depends on the data")
    require(node.inputs[0].size == node.output.size, "it changes the number of elements")
    return relax.op.reshape(values[0], node.output.shape)


def _transpose(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    rank = len(node.inputs[0].shape)
    return relax.op.permute_dims(values[0], [axis_of(axis, rank) for axis in node.inputs[1].constant.tolist()])


def _strided_slice(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    for option in ("EllipsisMask", "NewAxisMask", "Offset"):
        require(not node.option(option), f"it sets {option}, which TFLite Micro ignores")
    shape, slices, kept = node.inputs[0].shape, [], []
    for axis, (begin, end, stride) in enumerate(zip(*(x.constant.tolist() for x in node.inputs[1:]), strict=True)):
        from_edge, to_edge, shrinks = (
            node.option(f"{mask}Mask") >> axis & 1 for mask in ("Begin", "End", "ShrinkAxis")
        )
        picked = range(shape[axis])[None if from_edge else begin : None if to_edge or shrinks else end : stride]
        if shrinks:
            picked = picked[:1]
        else:
            kept.append(len(picked))
        require(picked, "its result is empty")
        slices.append((axis, picked.start, picked.stop if picked.stop >= 0 else -shape[axis] - 1, picked.step))
    sliced = relax.op.strided_slice(values[0], *map(list, zip(*slices, strict=True)))
    return relax.op.reshape(sliced, (*kept, *shape[len(slices) :]))


def _join(values: Sequence[ir.Expr], axis: int) -> ir.Expr:
    arrays = [array for value in values if (array := literal(value)) is not None]
    return constant(np.concatenate(arrays, axis)) if len(arrays) == len(values) else relax.op.concat(values, axis)


def _concatenation(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    require(not node.option("FusedActivationFunction"), "it has a fused activation")
    for tensor in node.inputs if node.output.dtype == "int8" and node.output.scales.size else ():
        require(tensor.quantisation == node.output.quantisation, f"{tensor.name!r} is not quantised as the result is")
    return _join(values, axis_of(node.option("Axis"), len(node.output.shape)))


def _pack(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    axis = axis_of(node.option("Axis"), len(node.output.shape))
    parts = [
        relax.op.expand_dims(value, axis) if tensor.data is None else constant(np.expand_dims(tensor.data, axis))
        for tensor, value in zip(node.inputs, values, strict=True)
    ]
    return _join(parts, axis)


def _pad(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    widths = node.inputs[1].constant
    require(len(values) == 2, "it has a value to pad with")
    require(widths.shape == (len(node.inputs[0].shape), 2) and widths.min() >= 0, "its widths are invalid")
    fill = node.output.quantisation.zero_point if node.output.dtype == "int8" else 0
    return relax.op.nn.pad(values[0], widths.reshape(-1).tolist(), "constant", float(fill))


def _gather(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    require(not node.option("BatchDims"), "it has batch dimensions")
    table, indices = node.inputs
    axis = axis_of(node.option("Axis"), len(table.shape))
    require(indices.dtype in ("int32", "int64"), f"its indices are {indices.dtype}")
    if indices.data is not None:
        require(indices.data.min() >= 0 and indices.data.max() < table.shape[axis], "an index is out of range")
    return relax.op.take(values[0], values[1], axis, mode="fast")


def _resize_nearest(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    result, aligned = values[0], node.option("AlignCorners")
    for axis, count in zip((1, 2), resized_extents(node), strict=True):
        size, ends = node.inputs[0].shape[axis], int(aligned and count > 1)
        centres = np.arange(count, dtype=np.float32) + np.float32(node.option("HalfPixelCenters") / 2)
        positions = centres * (np.float32(size - ends) / np.float32(count - ends))
        nearest = np.minimum(round_away(positions) if aligned else np.floor(positions), size - 1)
        result = relax.op.take(result, constant(nearest.astype(np.int32)), axis, mode="fast")
    return result


def resized_extents(node: Node) -> tuple[int, ...]:
    extents = node.output.shape[1:3]
    require(len(node.inputs[0].shape) == 4, "its input is not [batch, height, width, channels]")
    require(tuple(node.inputs[1].constant.reshape(-1)) == extents, "its size is not that of its result")
    return extents


def _arg_max(node: Node, values: Sequence[ir.Expr]) -> ir.Expr:
    axis = axis_of(node.inputs[1].constant.item(), len(node.inputs[0].shape))
    require(node.output.dtype in ("int32", "int64"), f"its result is {node.output.dtype}")
    # TVM answers -1 where every element is the least that its type holds.
    data = relax.op.astype(values[0], "int32") if node.inputs[0].dtype == "int8" else values[0]
    return relax.op.astype(relax.op.argmax(data, axis), node.output.dtype)


def _shape_arithmetic(function: Callable[[Node], object]) -> Converter:
    def convert(node: Node, _values: Sequence[ir.Expr]) -> ir.Expr:
        require(node.output.dtype in ("int32", "int64"), "it is supported only on shapes")
        return constant(np.array(function(node), node.output.dtype))

    return convert


def _reduce_product(node: Node) -> np.ndarray:
    axes = tuple(node.inputs[1].constant.reshape(-1).tolist())
    return np.prod(node.inputs[0].constant, axes, keepdims=bool(node.option("KeepDims")))


LAYOUT: dict[str, Converter] = {
    "ARG_MAX": _arg_max,
    "CAST": _shape_arithmetic(lambda node: node.inputs[0].constant),
    "CONCATENATION": _concatenation,
    "EXPAND_DIMS": _reshape,
    "GATHER": _gather,
    "PACK": _pack,
    "PAD": _pad,
    "REDUCE_PROD": _shape_arithmetic(_reduce_product),
    "RESHAPE": _reshape,
    "RESIZE_NEAREST_NEIGHBOR": _resize_nearest,
    "SHAPE": _shape_arithmetic(lambda node: node.inputs[0].shape),
    "SQUEEZE": _reshape,
    "STRIDED_SLICE": _strided_slice,
    "TRANSPOSE": _transpose,
}
