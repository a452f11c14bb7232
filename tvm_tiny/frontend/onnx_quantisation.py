"""QuantizeLinear and DequantizeLinear in all their forms: by blocks, to fewer than eight bits, and to small floats."""

from typing import Any

import ml_dtypes
import numpy as np
import onnx
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import constant, literal, tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .onnx_node import Converter, OnnxNode


def _named_type(node: OnnxNode, attribute: str, default: Any) -> np.dtype:
    number = node.attributes.get(attribute)
    return onnx.helper.tensor_dtype_to_np_dtype(number) if number else np.dtype(default)


def _parameters(node: OnnxNode, zero_type: str) -> tuple[Any, Any, int]:
    """The scale as float32, the zero point, and the axis. One value for the whole tensor becomes a scalar."""
    scale = node.emit("Cast", node[1], to=onnx.TensorProto.FLOAT)
    zero = constant(np.zeros(tensor_shape(scale), zero_type)) if node[2] is None else node[2]
    if np.prod(tensor_shape(scale)) == 1:
        return node.reshape(scale, []), node.reshape(zero, []), 0
    return scale, zero, node.attributes.get("axis", 1) % node[0].ty.ndim


def _spread(node: OnnxNode, parameter: Any, axis: int) -> Any:
    """A scale or zero point as float32, in a shape that broadcasts against the data."""
    shape, block = tensor_shape(node[0]), node.attributes.get("block_size", 0)
    parameter = node.emit("Cast", parameter, to=onnx.TensorProto.FLOAT)
    if not tensor_shape(parameter):
        return parameter
    if block:
        return relax.op.take(parameter, constant(np.arange(shape[axis]) // block), axis)
    return node.emit("Reshape", parameter, np.array([-1] + [1] * (len(shape) - axis - 1)))


def _dequantize_linear(node: OnnxNode) -> ir.Expr:
    data, result_type = node[0], _named_type(node, "output_dtype", node.importer.stored_type(node[1]))
    scale, zero, axis = _parameters(node, dtype_of(data))
    block = node.attributes.get("block_size", 0) if tensor_shape(scale) else 0
    known = [array for x in (data, scale, zero) if (array := literal(x)) is not None]
    if len(known) == 3 and (integers := _as_integers(*known)):
        result = (
            _dequantize_blocks(*integers, axis, block) if block else relax.op.dequantize(*map(constant, integers), axis)
        )
    elif block or dtype_of(data).startswith("float"):
        offset = relax.op.subtract(relax.op.astype(data, "float32"), _spread(node, zero, axis))
        result = relax.op.multiply(offset, _spread(node, scale, axis))
    else:
        result = relax.op.dequantize(data, scale, zero, axis)
    return node.emit("Cast", result, to=onnx.helper.np_dtype_to_tensor_dtype(result_type))


def _as_integers(
    data: np.ndarray, scale: np.ndarray, zero: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Small floats are whole multiples of a power of two, which moves into the scale."""
    if data.dtype.kind != "f":
        return data, scale, zero
    for exponent in range(17):
        multiples = data.astype(np.float64) * 2**exponent
        if np.all((multiples == np.rint(multiples)) & (np.abs(multiples) < 2**31)) and not zero.any():
            return multiples.astype(np.int32), scale / np.float32(2**exponent), zero.astype(np.int32)
    return None


def _dequantize_blocks(data: np.ndarray, scale: np.ndarray, zero: np.ndarray, axis: int, block: int) -> ir.Expr:
    """Relax dequantises only along an axis, so each block becomes a row, and layout operators put them back."""
    rows = np.moveaxis(data, axis, -1)
    length, count = rows.shape[-1], scale.shape[axis]
    padded = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, count * block - length)], "edge")
    scale, zero = (np.moveaxis(x, axis, -1).reshape(-1) for x in (scale, zero))
    # Quantisers give a block of zeros no scale, and some give the scale the sign of the block's extreme.
    stored = padded.reshape(-1, block)
    if np.any(scale <= 0) and np.isfinite(scale).all():
        signed = (stored.astype(np.int32) - zero[:, None]) * np.sign(scale).astype(np.int32)[:, None]
        stored = signed.astype(np.int8) if np.abs(signed).max() < 128 else signed
        scale, zero = np.where(scale == 0, np.float32(1), np.abs(scale)), np.zeros(len(zero), stored.dtype)
    result = relax.op.reshape(relax.op.dequantize(constant(stored), constant(scale), constant(zero), 0), padded.shape)
    if count * block > length:
        result = relax.op.strided_slice(result, [rows.ndim - 1], [0], [length])
    return relax.op.permute_dims(result, [*range(axis), rows.ndim - 1, *range(axis, rows.ndim - 1)])


def _quantize_linear(node: OnnxNode) -> ir.Expr | None:
    stored = _named_type(node, "output_dtype", np.uint8) if node[2] is None else node.importer.stored_type(node[2])
    if dtype_of(node[0]) == "float16" and stored.kind in "iu":
        return None
    if node.attributes.get("precision", 0) not in (0, onnx.TensorProto.FLOAT):
        raise ValueError("it divides in another type than float32")
    is_integer = "int" in stored.name
    wide = stored.name if stored.kind in "iu" else stored.name[:-1] + "8" if is_integer else "float32"
    data = node.emit("Cast", node[0], to=onnx.TensorProto.FLOAT)
    scale, zero, axis = _parameters(node, wide)
    if stored.kind in "iu" and not (node.attributes.get("block_size") and tensor_shape(scale)):
        return relax.op.quantize(data, scale, zero, axis, wide)
    steps = relax.op.divide(data, _spread(node, scale, axis))
    if is_integer:
        limits = ml_dtypes.iinfo(stored)
        steps = relax.op.add(relax.op.round(steps), _spread(node, zero, axis))
        result = relax.op.astype(relax.op.clip(steps, float(limits.min), float(limits.max)), wide)
    elif node.attributes.get("saturate", 1):
        result = _round_to_small_float(node, relax.op.add(steps, _spread(node, zero, axis)), stored)
    else:
        raise ValueError("it does not saturate")
    return node.importer.widened_from(result, stored)


def _round_to_small_float(node: OnnxNode, value: ir.Expr, dtype: np.dtype) -> ir.Expr:
    """To the nearest value of the type, ties to even: the step doubles with each power of two."""
    limits = ml_dtypes.finfo(dtype)
    value = node.importer.normalise(relax.op.clip(value, float(limits.min), float(limits.max)))
    size, step = node.importer.normalise(relax.op.abs(value)), constant(np.float32(limits.smallest_subnormal))
    for exponent in range(limits.minexp + 1, limits.maxexp):
        is_above = relax.op.greater_equal(size, constant(np.float32(2.0**exponent)))
        step = node.importer.normalise(
            relax.op.where(is_above, constant(np.float32(2.0 ** (exponent - limits.nmant))), step)
        )
    return relax.op.multiply(relax.op.round(relax.op.divide(value, step)), step)


def _matmul_nbits(node: OnnxNode) -> ir.Expr:
    """Weights [outputs, blocks, bytes], packed from the low bits up; zero points likewise, or the middle value."""
    depth, outputs, block, bits = (node.attributes.get(key, 4) for key in ("K", "N", "block_size", "bits"))
    packed, scales, zeros, order = (node.known(position, "weights") for position in range(1, 5))
    if packed is None or scales is None or bits not in (2, 4, 8):
        raise ValueError(f"weights of {bits} bits are unknown")
    if (zeros is not None and zeros.dtype != np.uint8) or (
        order is not None and np.any(order != np.arange(depth) // block)
    ):
        raise ValueError("it has float zero points or reordered groups")

    def unpack(array: np.ndarray) -> np.ndarray:
        fields = array.reshape(outputs, -1, 1) >> np.arange(0, 8, bits, dtype=np.uint8)
        return (fields & np.uint8(2**bits - 1)).reshape(outputs, -1)

    scales = scales.reshape(outputs, -1).astype(np.float32)
    zeros = np.full(scales.shape, 2 ** (bits - 1), np.uint8) if zeros is None else unpack(zeros)[:, : scales.shape[1]]
    weights = relax.op.permute_dims(_dequantize_blocks(unpack(packed)[:, :depth], scales, zeros, 1, block))
    result = node.emit("MatMul", node[0], node.emit("CastLike", weights, node[0]))
    return result if node[5] is None else node.emit("Add", result, node[5])


QUANTISATION: dict[str, Converter] = {
    "DequantizeLinear": _dequantize_linear,
    "QuantizeLinear": _quantize_linear,
    "com.microsoft.DequantizeLinear": _dequantize_linear,
    "com.microsoft.MatMulNBits": _matmul_nbits,
    "com.microsoft.QuantizeLinear": _quantize_linear,
}
