"""ONNX to Relax, through TVM's importer. This is the one file that uses its private names."""

import contextlib
import io
import math
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator
from tvm import ir, relax
from tvm.relax.frontend.onnx import onnx_frontend

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph import FunctionBuilder, Graph, constant, literal, tensor_shape

from .onnx_converters import CONVERTERS

_STANDARD_DOMAINS = ("", "ai.onnx")
_NEVER_FOLDED = ("DequantizeLinear", "Random", "Bernoulli", "Multinomial")
_MARK = "node:"


def import_onnx(model: onnx.ModelProto) -> ir.IRModule:
    """The model's inputs must have fixed shapes. Each variable of the result is named after its node."""
    opset = next((entry.version for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS), 1)
    importer = _Importer({}, "float32", sanitize=False)
    # TVM prints and warns as it goes; what matters is raised.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        try:
            module = importer.from_onnx(model.graph, opset)
        except InputError:
            with contextlib.suppress(Exception):
                importer.bb._end_block()  # or the builder complains on standard error when it is destroyed
            raise
    graph, builder = Graph(module["main"]), FunctionBuilder()
    names, name = {}, "output"
    for variable in reversed(graph.bindings):
        name = names[variable] = variable.name.removeprefix(_MARK) if variable.name.startswith(_MARK) else name
    for variable, value in graph.bindings.items():
        builder.bind(variable, value, names[variable])
    main = builder.finish(graph.function.params, graph.result)
    module[module.get_global_var("main")] = main.with_attr("global_symbol", "main")
    return module


def _label(node: onnx.NodeProto) -> str:
    return node.name or next(iter(node.output), node.op_type)


def _refusal(node: onnx.NodeProto, reason: str) -> InputError:
    operator = f"{node.domain}.{node.op_type}" if node.domain else node.op_type
    return InputError(
        f"Node {_label(node)!r} ({operator}) is unsupported: {reason}. "
        "Replace it with standard ONNX operators of fixed shape, or move it out of the model."
    )


class _Importer(onnx_frontend.ONNXGraphImporter):
    """Folds constants as it goes, so that shape arithmetic never reaches Relax."""

    def _check_for_unsupported_ops(self, graph: onnx.GraphProto) -> None:
        """Left to each node, since an operator that TVM lacks may still fold away."""

    def _parse_graph_initializers(self, graph: onnx.GraphProto) -> None:
        for tensor in graph.initializer:
            try:
                self._nodes[tensor.name] = constant(onnx.numpy_helper.to_array(tensor))
            except Exception as error:
                kind = onnx.TensorProto.DataType.Name(tensor.data_type)
                raise InputError(
                    f"The weight {tensor.name!r} ({kind}) is damaged or of an unsupported type. "
                    "Export the model again, with float32 or int8 weights."
                ) from error

    def _construct_nodes(self, graph: onnx.GraphProto) -> None:
        for node in graph.node:
            if node.domain not in _STANDARD_DOMAINS:
                raise _refusal(node, "it is an operator of a custom domain")
            if missing := [name for name in node.input if name and name not in self._nodes]:
                raise InputError(
                    f"Node {_label(node)!r} reads {missing[0]!r}, which nothing before it defines. "
                    "Export the model again."
                )
            try:
                self._construct_node(node)
            except InputError:
                raise
            except Exception as error:
                raise _refusal(node, (str(error).strip() or repr(error)).splitlines()[-1].rstrip(".")) from error

    def _construct_node(self, node: onnx.NodeProto) -> None:
        if node.op_type == "If":
            self._take_branch(node)
        elif (arrays := self._fold(node)) is not None:
            self._nodes |= {name: constant(array) for name, array in zip(node.output, arrays, strict=False)}
        elif node.op_type not in onnx_frontend._get_convert_map() and node.op_type not in CONVERTERS:
            raise _refusal(node, "TVM has no converter for this operator")
        else:
            super()._construct_nodes(SimpleNamespace(node=[node]))
            for name in filter(None, node.output):
                value = self._nodes[name]
                if isinstance(value.ty, relax.TensorType) and literal(value) is None:
                    if not isinstance(value.ty.shape, relax.ShapeExpr) or not all(
                        isinstance(extent, ir.prim.IntImm) for extent in value.ty.shape.values
                    ):
                        raise _refusal(node, "the shape of its result depends on the data")
                    self._nodes[name] = self.bb.emit(value, _MARK + _label(node))

    def _take_branch(self, node: onnx.NodeProto) -> None:
        condition = literal(self._nodes[node.input[0]])
        if condition is None:
            raise _refusal(node, "its condition depends on the data")
        (branch,) = (a.g for a in node.attribute if a.name == ("then_branch" if condition.item() else "else_branch"))
        self._parse_graph_initializers(branch)
        self._construct_nodes(branch)
        self._nodes |= {name: self._nodes[value.name] for name, value in zip(node.output, branch.output, strict=True)}

    def _fold(self, node: onnx.NodeProto) -> Any:
        inputs = {name: self._nodes[name] for name in node.input if name}
        if node.op_type in ("Shape", "Size"):
            shape = tensor_shape(inputs[node.input[0]])
            limits = {attribute.name: attribute.i for attribute in node.attribute}
            return [
                np.array(
                    shape[limits.get("start") : limits.get("end")] if node.op_type == "Shape" else math.prod(shape),
                    np.int64,
                )
            ]
        if node.op_type.startswith(_NEVER_FOLDED) or not all(isinstance(x, ir.GenericConst) for x in inputs.values()):
            return None
        with np.errstate(all="ignore"):
            outputs = [onnx.helper.make_empty_tensor_value_info(name) for name in node.output if name]
            graph = onnx.helper.make_graph(
                [node], "fold", [onnx.helper.make_empty_tensor_value_info(name) for name in inputs], outputs
            )
            return ReferenceEvaluator(graph, {"": self.opset}).run(
                None, {name: x.value.numpy() for name, x in inputs.items()}
            )

    def _convert_operator(self, op_name: str, inputs: list[ir.Expr], attrs: dict[str, Any], opset: int) -> ir.Expr:
        converted = CONVERTERS[op_name](inputs, attrs, opset) if op_name in CONVERTERS else None
        return (
            super()._convert_operator(op_name, inputs, attrs, opset)
            if converted is None
            else self.bb.normalize(converted)
        )
