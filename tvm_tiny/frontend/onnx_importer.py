"""ONNX to Relax, through TVM's importer. This is the one file that uses its private names."""

import contextlib
import io
import itertools
import math
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
from tvm import ir, relax
from tvm.relax.frontend.onnx import onnx_frontend

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph import FunctionBuilder, Graph, constant, literal, tensor_shape
from tvm_tiny.schedules.tir_traversal import dtype_of

from . import limits
from .onnx_converters import CONVERTERS
from .onnx_node import OnnxNode
from .onnx_schemas import evaluate_node, function_body
from .onnx_tensors import initializers, input_type, widen

STANDARD_DOMAINS = ("", "ai.onnx")
_EMITTED_OPSET = 21
_NEVER_FOLDED = ("DequantizeLinear", "Random", "Bernoulli", "Multinomial")
# What may read a tensor that Relax holds in a wider type than the file does.
_READS_NARROW_TYPES = {"Cast", "CastLike", "DequantizeLinear", "QuantizeLinear"}
_MOVES_NARROW_TYPES = {"Flatten", "Gather", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze"}
# TVM's converters of these names are for onnxruntime's operators, and the standard has another or none.
_MICROSOFT_ONLY = {"Attention", "BiasGelu", "EmbedLayerNormalization", "FastGelu", "SkipLayerNormalization"}
_MARK = "node:"


def import_onnx(model: onnx.ModelProto) -> ir.IRModule:
    """The model's inputs must have fixed shapes. Each variable of the result is named after its node."""
    opset = next((entry.version for entry in model.opset_import if entry.domain in STANDARD_DOMAINS), 1)
    importer = _Importer()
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


class _Importer(onnx_frontend.ONNXGraphImporter):
    """Folds constants as it goes, so that shape arithmetic never reaches Relax."""

    opset: int

    def __init__(self) -> None:
        super().__init__({}, "float32", sanitize=False)
        self._narrow: dict[ir.Expr, np.dtype] = {}
        self._fresh = (f"tvm_tiny/{number}" for number in itertools.count())
        self._node_count = self._folded_elements = 0

    def add_node(self, op_type: str, inputs: Sequence[Any], attributes: dict[str, Any], outputs: int) -> list[Any]:
        names = ["" if value is None else next(self._fresh) for value in inputs]
        for name, value in zip(names, inputs, strict=True):
            if name:
                self._nodes[name] = self.normalise(value) if isinstance(value, ir.Expr) else self._constant(value)
        given = {key: value for key, value in attributes.items() if value is not None}
        node = onnx.helper.make_node(op_type, names, list(itertools.islice(self._fresh, outputs)), **given)
        self._construct_node(node, _EMITTED_OPSET)
        return [self._nodes[name] for name in node.output]

    def normalise(self, expression: ir.Expr) -> ir.Expr:
        value = self.bb.normalize(expression)
        return self.bb.emit(value) if isinstance(value, ir.Call) and isinstance(value.ty, relax.TensorType) else value

    def stored_type(self, value: ir.Expr) -> np.dtype:
        return self._narrow.get(value, np.dtype(dtype_of(value)))

    def widened_from(self, value: ir.Expr, dtype: np.dtype) -> ir.Expr:
        value = self.normalise(value)
        if dtype != dtype_of(value):
            self._narrow[value] = dtype
        return value

    def _constant(self, array: Any) -> ir.Expr:
        return self.widened_from(constant(widen(np.asarray(array))), np.asarray(array).dtype)

    def _check_for_unsupported_ops(self, graph: onnx.GraphProto) -> None:
        """Left to each node, since an operator that TVM lacks may still fold away."""

    def _parse_graph_initializers(self, graph: onnx.GraphProto) -> None:
        self._nodes |= {name: self._constant(array) for name, array in initializers(graph)}

    def _parse_graph_input(self, graph: onnx.GraphProto) -> None:
        for value in graph.input:
            if value.name not in self._nodes:
                shape = [axis.dim_value for axis in value.type.tensor_type.shape.dim]
                limits.check_tensor_size(value.name, shape)
                parameter = ir.Var(value.name, relax.TensorType(shape, input_type(value)))
                self._nodes[value.name] = self._inputs[value.name] = parameter

    def _construct_nodes(self, graph: onnx.GraphProto) -> None:
        for node in graph.node:
            label = node.name or next(iter(node.output), node.op_type)
            try:
                self._construct_node(node, self.opset)
            except InputError:
                raise
            except Exception as error:
                reason = (str(error).strip() or repr(error)).splitlines()[-1].rstrip(".")
                raise InputError(
                    f"Node {label!r} ({_qualified_name(node)}) is unsupported: {reason}. "
                    "Replace it with standard ONNX operators of fixed shape, or move it out of the model."
                ) from error
            for name in filter(None, node.output):
                value = self._nodes[name]
                if isinstance(value.ty, relax.TensorType) and literal(value) is None:
                    self._nodes[name] = self.widened_from(self.bb.emit(value, _MARK + label), self.stored_type(value))
        for output in graph.output:
            value = self._nodes.get(output.name)
            if value is None or not isinstance(value.ty, relax.TensorType) or value in self._narrow:
                raise InputError(
                    f"Output {output.name!r} is undefined, or is not a tensor of a type that C has. "
                    "Export the model with float or integer tensors for outputs."
                )

    def _construct_node(self, node: onnx.NodeProto, opset: int) -> None:
        self._node_count += 1
        limits.check_node_count(self._node_count)
        if missing := [name for name in node.input if name and name not in self._nodes]:
            raise ValueError(f"it reads {missing[0]!r}, which nothing before it defines")
        inputs = [self._nodes[name] if name else None for name in node.input]
        results = self._fold(node, inputs, opset) if node.domain in STANDARD_DOMAINS else None
        results = self._convert(node, inputs, opset) if results is None else results
        if len(results) < len(node.output) and any(node.output[len(results) :]):
            raise ValueError(f"only its first {len(results)} results can be computed")
        for name, result in zip(node.output, results, strict=False):
            if name:
                value = self._nodes[name] = self.normalise(result)
                if isinstance(value.ty, relax.TensorType):
                    limits.check_tensor_size(name, _fixed_shape(value))
        if node.op_type in _MOVES_NARROW_TYPES and inputs[0] in self._narrow:
            self.widened_from(self._nodes[node.output[0]], self._narrow[inputs[0]])

    def _fold(self, node: onnx.NodeProto, inputs: list[Any], opset: int) -> list[Any] | None:
        if node.op_type in ("Shape", "Size"):
            shape, ends = tensor_shape(inputs[0]), {attribute.name: attribute.i for attribute in node.attribute}
            size = shape[ends.get("start") : ends.get("end")] if node.op_type == "Shape" else math.prod(shape)
            return [constant(np.array(size, np.int64))]
        given = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        has_graphs = any(attribute.HasField("g") for attribute in node.attribute)
        if node.op_type.startswith(_NEVER_FOLDED) or has_graphs or any(literal(x) is None for x in given.values()):
            return None
        arrays = {name: value.value.numpy().astype(self.stored_type(value)) for name, value in given.items()}
        results = evaluate_node(node, arrays, opset)
        self._folded_elements += sum(result.size for result in results)
        if self._folded_elements > limits.FOLDED_ELEMENTS:
            raise ValueError(f"the constants computed so far exceed the limit of {limits.FOLDED_ELEMENTS:,} elements")
        return [self._constant(result) for result in results]

    def _convert(self, node: onnx.NodeProto, inputs: list[Any], opset: int) -> list[Any]:
        name = _qualified_name(node)
        narrow = [self._narrow[value] for value in inputs if value in self._narrow]
        if narrow and node.op_type not in _READS_NARROW_TYPES | _MOVES_NARROW_TYPES:
            raise ValueError(f"it computes in {narrow[0]}")
        if name == "If":
            return self._take_branch(node, inputs[0])
        if name in CONVERTERS:
            attributes = {a.name: _decoded(onnx.helper.get_attribute_value(a)) for a in node.attribute}
            results = CONVERTERS[name](OnnxNode(inputs, attributes, len(node.output), opset, self))
            if results is not None:
                return results if isinstance(results, list) else [results]
        if node.domain not in STANDARD_DOMAINS:
            if not (node.domain == "com.microsoft" and node.op_type in _MICROSOFT_ONLY - {"Attention"}):
                raise ValueError("it is an operator of a custom domain")
        elif node.op_type in _MICROSOFT_ONLY or node.op_type not in onnx_frontend._get_convert_map():
            types = [None if x is None else (self.stored_type(x), tensor_shape(x)) for x in inputs]
            body, body_opset = function_body(node, types, opset, next(self._fresh))
            for inner in body:
                self._construct_node(inner, body_opset)
            return [self._nodes.get(output) for output in node.output]
        return self._convert_with_tvm(node, opset)

    def _convert_with_tvm(self, node: onnx.NodeProto, opset: int) -> list[Any]:
        model_opset, self.opset = self.opset, opset
        super()._construct_nodes(SimpleNamespace(node=[node]))
        self.opset = model_opset
        return [self._nodes.get(output) for output in node.output]

    def _take_branch(self, node: onnx.NodeProto, condition: ir.Expr) -> list[Any]:
        if (known := literal(condition)) is None:
            raise ValueError("its condition depends on the data")
        (branch,) = (a.g for a in node.attribute if a.name == ("then_branch" if known.item() else "else_branch"))
        self._parse_graph_initializers(branch)
        self._construct_nodes(branch)
        return [self._nodes[value.name] for value in branch.output]


def _qualified_name(node: onnx.NodeProto) -> str:
    return node.op_type if node.domain in STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(member) for member in value]
    return value.decode() if isinstance(value, bytes) else value


def _fixed_shape(value: ir.Expr) -> tuple[int, ...]:
    shape = value.ty.shape
    if not isinstance(shape, relax.ShapeExpr) or not all(isinstance(size, ir.prim.IntImm) for size in shape.values):
        raise ValueError(
            "the shape of its result depends on the data; inputs that give shapes or axes must be constant"
        )
    return tensor_shape(value)
