"""What the `onnx` package itself knows about an operator: its value on constants, and its definition by others."""

from collections.abc import Sequence

import numpy as np
import onnx
import onnx.inliner
from onnx import helper

from .limits import check_tensor_size

_SHAPE_ELEMENTS = 64  # an input that gives a shape or axes is no longer than this


def evaluate_node(node: onnx.NodeProto, inputs: dict[str, np.ndarray], opset: int) -> list[np.ndarray]:
    if node.op_type == "Constant" and node.attribute[0].name == "value":  # most nodes of some exporters
        check_tensor_size(node.output[0], node.attribute[0].t.dims)
        return [onnx.numpy_helper.to_array(node.attribute[0].t)]
    from onnx.reference import ReferenceEvaluator  # slow to load

    _check_result_sizes(node, inputs, opset)
    standard = onnx.NodeProto()
    standard.CopyFrom(node)
    standard.domain = ""
    names = ([helper.make_empty_tensor_value_info(name) for name in group if name] for group in (inputs, node.output))
    with np.errstate(all="ignore"):
        results = ReferenceEvaluator(helper.make_graph([standard], "fold", *names), {"": opset}).run(None, inputs)
    if not all(isinstance(result, np.ndarray | np.generic) for result in results):
        raise ValueError("its result is not a tensor")
    return [np.asarray(result) for result in results]


def _check_result_sizes(node: onnx.NodeProto, inputs: dict[str, np.ndarray], opset: int) -> None:
    """Before anything is allocated: a few bytes of ConstantOfShape can ask for terabytes."""
    types = {name: _type(array.dtype, array.shape) for name, array in inputs.items()}
    small = {name: onnx.numpy_helper.from_array(a) for name, a in inputs.items() if a.size <= _SHAPE_ELEMENTS}
    inferred = onnx.shape_inference.infer_node_outputs(_schema(node, opset), node, types, small)
    for name, result in inferred.items():
        check_tensor_size(name, [axis.dim_value for axis in result.tensor_type.shape.dim])


def function_body(
    node: onnx.NodeProto, inputs: Sequence[tuple[np.dtype, tuple[int, ...]] | None], opset: int, prefix: str
) -> tuple[list[onnx.NodeProto], int]:
    """The nodes by which the standard defines this one, and their opset. Their own values' names get the prefix."""
    schema = _schema(node, opset)
    versions = [v for v in schema.all_function_opset_versions if v <= opset]
    if not versions:
        raise ValueError("TVM has no converter for this operator")
    version = max(versions)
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
    body = list(onnx.inliner.inline_local_functions(model).graph.node)
    own = {name for inner in body for name in inner.output} - {"", *node.output}
    for inner in body:
        for names in (inner.input, inner.output):
            names[:] = [f"{prefix}/{name}" if name in own else name for name in names]
    return body, version


def _schema(node: onnx.NodeProto, opset: int) -> onnx.defs.OpSchema:
    try:
        return onnx.defs.get_schema(node.op_type, opset)
    except onnx.defs.SchemaError:
        raise ValueError(f"opset {opset} has no such operator") from None


def _type(dtype: np.dtype, shape: tuple[int, ...]) -> onnx.TypeProto:
    return helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(dtype), shape)
