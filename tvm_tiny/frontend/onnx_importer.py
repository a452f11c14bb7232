"""ONNX to Relax, through TVM's importer. This is the one file that uses its private names."""

import collections
import contextlib
import functools
import io
import itertools
import math
import warnings
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any

import numpy as np
import onnx
from tvm import ir, relax
from tvm.relax.frontend.onnx import onnx_frontend

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, constant, literal, tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from . import limits, onnx_schemas
from .onnx_attributes import WatchedAttributes, decoded_attributes
from .onnx_converters import CONVERTERS
from .onnx_node import STANDARD_DOMAINS, OnnxNode, describe_node, node_label, qualified_name
from .onnx_schemas import Described
from .onnx_tensors import initializers, input_type, widen

_EMITTED_OPSET = 25
_NEWEST_OPSET = 29  # that our converters were written for
# Weights would grow, the result is random or no tensor, or onnx's evaluator is slow or ignores the opset.
_NEVER_FOLDED = (
    *("DequantizeLinear", "Random", "Bernoulli", "Multinomial", "Dropout", "Sequence", "SplitToSequence", "Optional"),
    *("BatchNormalization", "Conv", "Hardmax", "LogSoftmax", "Resize", "Softmax", "Upsample", "If", "Loop", "Scan"),
    *("AveragePool", "LpPool", "MaxPool", "GRU", "LSTM", "RNN"),
)
# What may read a tensor that Relax holds in a wider type than the file does.
_READS_NARROW_TYPES = {"Cast", "CastLike", "DequantizeLinear", "QuantizeLinear"}
_MOVES_NARROW_TYPES = {"Flatten", "Gather", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze"}
# TVM's converters of these names are for onnxruntime's operators, and the standard has another or none.
_MICROSOFT_ONLY = {"Attention", "BiasGelu", "EmbedLayerNormalization", "FastGelu", "SkipLayerNormalization"}
MICROSOFT_OPERATORS = _MICROSOFT_ONLY - {"Attention"} | {
    name.removeprefix("com.microsoft.") for name in CONVERTERS if name.startswith("com.microsoft.")
}
_MARK = "node:"
_tvm_converters = functools.cache(onnx_frontend._get_convert_map)


def import_onnx(model: onnx.ModelProto) -> ir.IRModule:
    """The model's inputs must have fixed shapes. Each variable of the result is named after its node."""
    opset = next((entry.version for entry in model.opset_import if entry.domain in STANDARD_DOMAINS), 1)
    if opset > onnx.defs.onnx_opset_version():
        raise InputError(
            f"The model has opset {opset}, and the installed onnx knows up to {onnx.defs.onnx_opset_version()}. "
            "Export it at an earlier opset."
        )
    importer = _Importer()
    # TVM prints and warns as it goes; what matters is raised.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        try:
            module = importer.from_onnx(model.graph, opset)
        except Exception:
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
    """Folds constants as it goes, so that shape arithmetic never reaches Relax.

    A node goes to the first that takes it of: our converter, TVM's, and the standard's definition by other nodes.
    """

    opset: int
    _nodes: MutableMapping[str, Any]

    def __init__(self) -> None:
        super().__init__({}, "float32", sanitize=False)
        self._narrow: dict[ir.Expr, np.dtype] = {}
        self._fresh = (f"tvm_tiny/{number}" for number in itertools.count())
        self._node_count = 0
        self._budget = limits.ConstantBudget()

    def add_node(self, op_type: str, inputs: Sequence[Any], attributes: dict[str, Any], outputs: int) -> list[Any]:
        names = ["" if value is None else next(self._fresh) for value in inputs]
        given = {key: value for key, value in attributes.items() if value is not None}
        node = onnx.helper.make_node(op_type, names, list(itertools.islice(self._fresh, outputs)), **given)
        with self._scope(names, inputs):
            self._construct_node(node, _EMITTED_OPSET)
            return [self._nodes[name] for name in node.output]

    def add_graph(self, graph: onnx.GraphProto, inputs: Sequence[Any], opset: int) -> list[Any]:
        self._count_node()
        if len(inputs) != len(graph.input):
            raise ValueError(f"its body takes {len(graph.input)} inputs, but is given {len(inputs)}")
        with self._scope([value.name for value in graph.input], inputs):
            self._parse_graph_initializers(graph)
            self._construct_named(graph.node, opset)
            return [self._value(value.name) for value in graph.output]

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

    @contextlib.contextmanager
    def _scope(self, names: Sequence[str], values: Sequence[Any]) -> Iterator[None]:
        """Names defined inside are forgotten afterwards. The values may be NumPy's."""
        own = {
            name: self.normalise(value) if isinstance(value, ir.Expr) else self._constant(value)
            for name, value in zip(names, values, strict=True)
            if name
        }
        outer, self._nodes = self._nodes, collections.ChainMap(own, self._nodes)
        try:
            yield
        finally:
            self._nodes = outer

    def _value(self, name: str) -> ir.Expr:
        if name not in self._nodes:
            raise ValueError(f"it reads {name!r}, which nothing before it defines")
        return self._nodes[name]

    def _constant(self, array: Any) -> ir.Expr:
        return self.widened_from(constant(widen(np.asarray(array))), np.asarray(array).dtype)

    def _count_node(self) -> None:
        self._node_count += 1
        limits.check_node_count(self._node_count)

    def _check_for_unsupported_ops(self, graph: onnx.GraphProto) -> None:
        """Left to each node, since an operator that TVM lacks may still fold away."""

    def _parse_graph_initializers(self, graph: onnx.GraphProto) -> None:
        self._nodes.update((name, self._constant(array)) for name, array in initializers(graph, self._budget))

    def _parse_graph_input(self, graph: onnx.GraphProto) -> None:
        for value in graph.input:
            if value.name not in self._nodes:
                shape = [axis.dim_value for axis in value.type.tensor_type.shape.dim]
                limits.check_tensor_size(value.name, shape)
                parameter = ir.Var(value.name, relax.TensorType(shape, input_type(value, graph)))
                self._nodes[value.name] = self._inputs[value.name] = parameter

    def _construct_nodes(self, graph: onnx.GraphProto) -> None:
        self._construct_named(graph.node, self.opset)
        for output in graph.output:
            value = self._nodes.get(output.name)
            if value is None:
                raise InputError(f"No node computes the output {output.name!r}. Export the model again.")
            if not _is_tensor(value) or value in self._narrow:
                source = next((f"Node {describe_node(n)}" for n in graph.node if output.name in n.output), "A weight")
                raise InputError(
                    f"{source} is unsupported: C has no type for {self._narrow.get(value, 'a sequence or option')}, "
                    f"which its output {output.name!r} is. Export the model with float or integer tensors for outputs."
                )

    def _construct_named(self, nodes: Sequence[onnx.NodeProto], opset: int) -> None:
        for node in nodes:
            try:
                self._construct_node(node, opset)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"Node {describe_node(node)} is unsupported: {_reason(error)}. "
                    "Replace it with standard ONNX operators of fixed shape, or move it out of the model."
                ) from error
            for name in filter(None, node.output):
                value = self._nodes[name]
                if _is_tensor(value) and not isinstance(value, ir.GenericConst):
                    marked = self.bb.emit(value, _MARK + node_label(node))
                    self._nodes[name] = self.widened_from(marked, self.stored_type(value))

    def _construct_node(self, node: onnx.NodeProto, opset: int) -> None:
        self._count_node()
        inputs = [self._value(name) if name else None for name in node.input]
        expected = self._expected_results(node, inputs, opset)
        results = self._fold(node, inputs, opset, expected)
        results = self._convert(node, inputs, opset, expected) if results is None else results
        if any(node.output[len(results) :]):
            raise ValueError(f"its output {next(filter(None, node.output[len(results) :]))!r} cannot be computed")
        for name, result in zip(node.output, results, strict=False):
            if name:
                value = self._nodes[name] = self.normalise(result)
                if _is_tensor(value):
                    limits.check_tensor_size(name, _fixed_shape(value))
        if node.op_type in _MOVES_NARROW_TYPES and inputs[0] in self._narrow:
            self.widened_from(self._nodes[node.output[0]], self._narrow[inputs[0]])

    def _described(self, inputs: Sequence[Any]) -> list[Described | None]:
        return [None if x is None else (self.stored_type(x), tensor_shape(x)) for x in inputs]

    def _expected_results(self, node: onnx.NodeProto, inputs: list[Any], opset: int) -> dict[str, Described]:
        """Checks the node against the standard, before anything is allocated for it."""
        if node.domain not in STANDARD_DOMAINS or not all(x is None or _is_tensor(x) for x in inputs):
            return {}
        known = {
            name: value.value.numpy()
            for name, value in zip(node.input, inputs, strict=True)
            if isinstance(value, ir.GenericConst)
            and onnx_schemas.may_give_shape(self.stored_type(value), tensor_shape(value))
        }
        expected = onnx_schemas.infer_results(node, self._described(inputs), known, opset)
        for name, (_, shape) in expected.items():
            limits.check_tensor_size(name, shape)
        return expected

    def _fold(
        self, node: onnx.NodeProto, inputs: list[Any], opset: int, expected: dict[str, Described]
    ) -> list[Any] | None:
        given = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        if node.domain not in STANDARD_DOMAINS or not all(map(_is_tensor, given.values())):
            return None
        if node.op_type in ("Shape", "Size"):
            shape, ends = tensor_shape(inputs[0]), {attribute.name: attribute.i for attribute in node.attribute}
            size = shape[ends.get("start") : ends.get("end")] if node.op_type == "Shape" else math.prod(shape)
            return [constant(np.array(size, np.int64))]
        if all(name in expected and 0 in expected[name][1] for name in node.output):
            return [self._constant(np.zeros(expected[name][1], expected[name][0])) for name in node.output]
        is_known = all(isinstance(x, ir.GenericConst) or 0 in tensor_shape(x) for x in given.values())
        if not is_known or node.op_type.startswith(_NEVER_FOLDED):
            return None
        sizes = sum(math.prod(shape) for _, shape in expected.values())
        if node.op_type == "Constant" and node.attribute[0].name != "sparse_value":
            self._budget.earn(sizes)
        self._budget.spend(sizes)
        arrays = {
            name: _known_array(value).astype(self.stored_type(value), copy=False) for name, value in given.items()
        }
        return [self._constant(result) for result in onnx_schemas.evaluate_node(node, arrays, opset)]

    def _convert(
        self, node: onnx.NodeProto, inputs: list[Any], opset: int, expected: dict[str, Described]
    ) -> list[Any]:
        name, is_standard = qualified_name(node), node.domain in STANDARD_DOMAINS
        narrow = [self._narrow[value] for value in inputs if value in self._narrow]
        if narrow and node.op_type not in _READS_NARROW_TYPES | _MOVES_NARROW_TYPES:
            raise ValueError(f"it computes in {narrow[0]}, for which C has no type")
        if is_standard:
            onnx_schemas.check_shape_is_fixed(
                node, [x is None or isinstance(x, ir.GenericConst) for x in inputs], opset
            )
        if name in CONVERTERS:
            if is_standard and onnx_schemas.schema_of(node, opset).since_version > _NEWEST_OPSET:
                raise ValueError(f"its definition changed after opset {_NEWEST_OPSET}; export the model at that opset")
            results = CONVERTERS[name](OnnxNode(inputs, decoded_attributes(node), len(node.output), opset, self))
            if results is not None:
                return results if isinstance(results, list) else [results]
        if not is_standard:
            if node.domain != "com.microsoft" or node.op_type not in _MICROSOFT_ONLY - {"Attention"}:
                raise ValueError("it is an operator of a custom domain")
            return self._convert_with_tvm(node, inputs, opset, expected)
        has_body = onnx_schemas.has_function_body(node, opset)
        if node.op_type in _tvm_converters() and node.op_type not in _MICROSOFT_ONLY:
            with contextlib.suppress(*[Exception] * has_body):
                return self._convert_with_tvm(node, inputs, opset, expected)
        if not has_body:
            raise ValueError("there is no converter for this operator")
        body, body_opset = onnx_schemas.function_body(node, self._described(inputs), opset)
        with self._scope([], []):
            for inner in body:
                self._construct_node(inner, body_opset)
            return [self._value(output) if output else None for output in node.output]

    def _convert_with_tvm(
        self, node: onnx.NodeProto, inputs: list[Any], opset: int, expected: dict[str, Described]
    ) -> list[Any]:
        """TVM passes over what it does not know, so see that it read every attribute and gave the standard's types."""
        attributes = WatchedAttributes(self._parse_attr(node.attribute))
        attributes["tvm_custom"] = {"name": node.name, "num_outputs": len(node.output)}
        convert = _tvm_converters()[node.op_type].get_converter(opset)
        result = convert(self.bb, onnx_frontend.onnx_input(inputs), attributes, [{}, {}])
        attributes.check_all_read(node, opset)
        if not isinstance(result, ir.Expr):
            raise ValueError("its result is not a tensor")
        results = [self.normalise(result)]
        if isinstance(results[0].ty, relax.TupleType) and not onnx_schemas.gives_container(node):
            whole = self.bb.emit(results[0])
            results = [self.bb.emit(ir.TupleGetItem(whole, index)) for index in range(len(whole.ty.fields))]
        for name, value in zip(node.output, results, strict=False):
            if name in expected and value not in inputs:
                actual = (np.dtype(dtype_of(value)), _fixed_shape(value))
                if actual != (widen(np.zeros(0, expected[name][0])).dtype, expected[name][1]):
                    raise ValueError("TVM would give its result another type or shape than the standard does")
        return results


def _reason(error: Exception) -> str:
    """Python's own complaints come from inside a converter, and would mean nothing to the user."""
    text = str(error).strip()
    if not text or isinstance(error, TypeError | AttributeError | LookupError | ArithmeticError):
        return "its converter cannot handle these inputs and attributes"
    return text.splitlines()[-1].rstrip(".")[:300]


def _is_tensor(value: ir.Expr) -> bool:
    return isinstance(value.ty, relax.TensorType)


def _known_array(value: ir.Expr) -> np.ndarray:
    array = literal(value)
    return np.zeros(tensor_shape(value), dtype_of(value)) if array is None else array


def _fixed_shape(value: ir.Expr) -> tuple[int, ...]:
    shape = value.ty.shape
    if not isinstance(shape, relax.ShapeExpr) or not all(isinstance(size, ir.prim.IntImm) for size in shape.values):
        raise ValueError("the shape of its result depends on the data")
    return tensor_shape(value)
