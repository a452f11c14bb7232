"""ONNX tensors as arrays that Relax can hold."""

import math
import re
from collections.abc import Iterator

import numpy as np
import onnx

from tvm_tiny.errors import InputError

from .limits import ConstantBudget, check_tensor_size
from .onnx_node import describe_node


def widen(array: np.ndarray) -> np.ndarray:
    """Exactly, from the types of ml_dtypes. The formats of the kernels pack such weights again, from their values."""
    name = array.dtype.name
    if name in ("int4", "int2", "uint4", "uint2"):
        return array.astype(name[:-1] + "8")
    if name.startswith(("float8_", "float6_", "float4_", "bfloat")):
        return array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"C has no type for {name.replace('object', 'string')}")
    return array


def input_type(value: onnx.ValueInfoProto, graph: onnx.GraphProto) -> str:
    number, kind = value.type.tensor_type.elem_type, value.type.WhichOneof("value") or "undefined"
    name = onnx.TensorProto.DataType.Name(number).lower() if number in onnx.TensorProto.DataType.values() else "unknown"
    if not re.fullmatch("bool|float|float16|double|u?int(8|16|32|64)", name):
        readers = (f" of node {describe_node(node)}" for node in graph.node if value.name in node.input)
        reader = next(readers, ", which no node reads,")
        raise InputError(
            f"Input {value.name!r}{reader} is unsupported: C has no type for "
            f"{name if kind == 'tensor_type' else kind.removesuffix('_type')}. Give it a tensor of floats or integers."
        )
    return onnx.helper.tensor_dtype_to_np_dtype(number).name


def initializers(graph: onnx.GraphProto, budget: ConstantBudget) -> Iterator[tuple[str, np.ndarray]]:
    for tensor in graph.initializer:
        array = tensor_array(tensor)
        budget.earn(array.size)
        yield tensor.name, array
    for sparse in graph.sparse_initializer:
        budget.earn(tensor_array(sparse.values).size)
        check_tensor_size(sparse.values.name, sparse.dims)
        budget.spend(math.prod(sparse.dims))
        yield sparse.values.name, dense_array(sparse)


def dense_array(sparse: onnx.SparseTensorProto) -> np.ndarray:
    name, shape = sparse.values.name, tuple(sparse.dims)
    check_tensor_size(name, shape)
    values, indices = tensor_array(sparse.values), tensor_array(sparse.indices)
    dense = np.zeros(shape, values.dtype)
    try:
        coordinates = np.unravel_index(indices, shape) if indices.ndim == 1 else tuple(indices.T)
        dense.reshape(-1)[np.ravel_multi_index(coordinates, shape)] = values
    except (ValueError, TypeError):
        raise InputError(f"The sparse weight {name!r} has invalid indices. Export the model again.") from None
    return dense


def tensor_array(tensor: onnx.TensorProto) -> np.ndarray:
    check_tensor_size(tensor.name, tensor.dims)
    try:
        array = onnx.numpy_helper.to_array(tensor)
        widen(np.zeros(0, array.dtype))
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"The weight {tensor.name!r} is damaged, or of an unsupported type ({error}). "
            "Export the model again, with float or integer weights."
        ) from error
    return array
