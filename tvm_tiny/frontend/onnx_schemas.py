"""What the `onnx` package itself knows about an operator: its types, its value on constants, and its definition."""

import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import onnx.inliner
from onnx import helper

from .onnx_tensors import dense_array, tensor_array

Described = tuple[np.dtype, tuple[int, ...]]

_SHAPE_ELEMENTS = 4096  # an input that gives a shape, axes or the parts of a split is no longer than this
_SHAPE_INPUTS = {"axes", "axis", "depth", "ends", "pads", "repeats", "shape", "size", "split", "starts", "steps"}
_SHAPED_BY_DATA = {"Compress", "ConstantOfShape", "NonMaxSuppression", "NonZero", "Range", "Unique"}
_CONTAINERS = {"Optional", "OptionalGetElement", "SplitToSequence"} | {
    f"Sequence{name}" for name in ("Construct", "Empty", "Erase", "Insert")
}


def may_give_shape(dtype: np.dtype, shape: tuple[int, ...]) -> bool:
    return dtype.kind in "if" and dtype.itemsize > 1 and len(shape) <= 1 and math.prod(shape) <= _SHAPE_ELEMENTS


def gives_container(node: onnx.NodeProto) -> bool:
    return node.op_type in _CONTAINERS


def check_shape_is_fixed(node: onnx.NodeProto, are_constant: Sequence[bool], opset: int) -> None:
    """For a node that does not fold away."""
    if node.op_type in _SHAPED_BY_DATA:
        raise ValueError("the shape of its result depends on the data")
    for formal, is_constant in zip(schema_of(node, opset).inputs, are_constant, strict=False):
        if formal.name in _SHAPE_INPUTS and not is_constant:
            raise ValueError(f"its input {formal.name!r} must be constant")


def infer_results(
    node: onnx.NodeProto, inputs: Sequence[Described | None], known: dict[str, np.ndarray], opset: int
) -> dict[str, Described]:
    """The results whose type and shape the standard fixes. Raises ValueError for a node that breaks the standard."""
    schema = schema_of(node, opset)
    if any(attribute.HasField("g") for attribute in node.attribute):
        return {}
    types = {name: _type(*described) for name, described in zip(node.input, inputs, strict=True) if described}
    if node.op_type == "Range":  # exporters, and the standard's own functions, give it vectors of one element
        known = {name: array.reshape(()) for name, array in known.items() if array.size == 1}
        types |= {name: _type(array.dtype, ()) for name, array in known.items()}
    if node.op_type == "Pad":  # its axes may be int32, which onnx's inference cannot read
        known = {name: array for name, array in known.items() if array.dtype != np.int32}
    values = {name: onnx.numpy_helper.from_array(array) for name, array in known.items()}
    try:
        inferred = onnx.shape_inference.infer_node_outputs(schema, node, types, values)
    except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError) as error:
        complaint = re.sub(r"\[\w+Error\] ", "", str(error).strip().splitlines()[0])
        raise ValueError(f"it is not valid at opset {opset}: {complaint}") from None
    tensors = {name: result.tensor_type for name, result in inferred.items() if name}
    return {
        name: (helper.tensor_dtype_to_np_dtype(tensor.elem_type), tuple(axis.dim_value for axis in tensor.shape.dim))
        for name, tensor in tensors.items()
        if tensor.elem_type and tensor.HasField("shape") and all(a.HasField("dim_value") for a in tensor.shape.dim)
    }


def evaluate_node(node: onnx.NodeProto, inputs: dict[str, np.ndarray], opset: int) -> list[np.ndarray]:
    if node.op_type == "Constant" and node.attribute[0].name == "value":  # most nodes of some exporters
        return [tensor_array(node.attribute[0].t)]
    if node.op_type == "Constant" and node.attribute[0].name == "sparse_value":
        return [dense_array(node.attribute[0].sparse_tensor)]
    from onnx.reference import ReferenceEvaluator  # slow to load

    standard = onnx.NodeProto()
    standard.CopyFrom(node)
    standard.domain = ""
    reads, writes = ([helper.make_empty_tensor_value_info(n) for n in names if n] for names in (inputs, node.output))
    graph = helper.make_graph([standard], "fold", reads, writes)
    try:
        with np.errstate(all="ignore"):
            results = ReferenceEvaluator(graph, {"": opset}).run(None, inputs)
    except IndexError:
        raise ValueError("an index is outside its axis") from None
    if not all(isinstance(result, np.ndarray | np.generic) for result in results):
        raise ValueError("its result is not a tensor")
    return [np.asarray(result) for result in results]


def has_function_body(node: onnx.NodeProto, opset: int) -> bool:
    return any(version <= opset for version in schema_of(node, opset).all_function_opset_versions)


def function_body(
    node: onnx.NodeProto, inputs: Sequence[Described | None], opset: int
) -> tuple[list[onnx.NodeProto], int]:
    """The nodes by which the standard defines this one, and their opset."""
    schema = schema_of(node, opset)
    version = max(version for version in schema.all_function_opset_versions if version <= opset)
    if version in schema.context_dependent_function_opset_versions:
        types = [(_type(*described) if described else onnx.TypeProto()).SerializeToString() for described in inputs]
        serialised = schema.get_context_dependent_function_with_opset_version(version, node.SerializeToString(), types)
    else:
        serialised = schema.get_function_with_opset_version(version)
    function = onnx.FunctionProto.FromString(serialised)
    if not function.node:
        raise ValueError("the standard does not define it for these types and shapes")
    function.domain = "tvm_tiny"
    call = onnx.NodeProto()
    call.CopyFrom(node)
    call.domain = function.domain
    given = {attribute.name for attribute in node.attribute}
    call.attribute.extend(
        a.default_value for a in schema.attributes.values() if a.default_value.name and a.name not in given
    )
    opsets = [*function.opset_import, helper.make_opsetid(function.domain, 1)]
    model = helper.make_model(helper.make_graph([call], "call", [], []), functions=[function], opset_imports=opsets)
    return list(onnx.inliner.inline_local_functions(model).graph.node), version


def schema_of(node: onnx.NodeProto, opset: int) -> Any:
    """An OpSchema, whose type stub lacks the members that give its function bodies."""
    return _schema(node.op_type, opset)


@functools.cache
def _schema(op_type: str, opset: int) -> onnx.defs.OpSchema:
    try:
        return onnx.defs.get_schema(op_type, opset)
    except onnx.defs.SchemaError:
        raise ValueError(f"opset {opset} has no such operator") from None


def _type(dtype: np.dtype, shape: tuple[int, ...]) -> onnx.TypeProto:
    return helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(dtype), shape)
