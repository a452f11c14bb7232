"""ONNX tensors as arrays that Relax can hold."""

import re
from collections.abc import Iterator

import numpy as np
import onnx

from tvm_tiny.errors import InputError

from .limits import check_tensor_size


def widen(array: np.ndarray) -> np.ndarray:
    """Exactly, from the types of ml_dtypes. The formats of the kernels pack such weights again, from their values."""
    name = array.dtype.name
    if name in ("int4", "int2", "uint4", "uint2"):
        return array.astype(name[:-1] + "8")
    if name.startswith(("float8", "float6", "float4", "bfloat")):
        return array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"tensors of {name} have no C type")
    return array


def input_type(value: onnx.ValueInfoProto) -> str:
    number = value.type.tensor_type.elem_type
    name = onnx.TensorProto.DataType.Name(number).lower() if number in onnx.TensorProto.DataType.values() else "unknown"
    if not re.fullmatch("bool|float|float16|double|u?int(8|16|32|64)", name):
        raise InputError(f"Input {value.name!r} is unsupported: C has no type for {name}. Give it floats or integers.")
    return onnx.helper.tensor_dtype_to_np_dtype(number).name


def initializers(graph: onnx.GraphProto) -> Iterator[tuple[str, np.ndarray]]:
    for tensor in graph.initializer:
        yield tensor.name, _array(tensor)
    for sparse in graph.sparse_initializer:
        name, shape = sparse.values.name, tuple(sparse.dims)
        check_tensor_size(name, shape)
        values, indices = _array(sparse.values), _array(sparse.indices)
        dense = np.zeros(shape, values.dtype)
        try:
            coordinates = np.unravel_index(indices, shape) if indices.ndim == 1 else tuple(indices.T)
            dense.flat[np.ravel_multi_index(coordinates, shape)] = values
        except (ValueError, TypeError):
            raise InputError(f"The sparse weight {name!r} has invalid indices. Export the model again.") from None
        yield name, dense


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    check_tensor_size(tensor.name, tensor.dims)
    if onnx.external_data_helper.uses_external_data(tensor):
        raise InputError(f"The weight {tensor.name!r} is in a file that was not loaded. Give the model by its path.")
    try:
        array = onnx.numpy_helper.to_array(tensor)
        widen(np.zeros(0, array.dtype))
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"The weight {tensor.name!r} is damaged, or of an unsupported type ({error}). "
            "Export the model again, with float or integer weights."
        ) from error
    return array
