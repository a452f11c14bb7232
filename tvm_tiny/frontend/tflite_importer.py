"""TFLite to Relax.

TVM's importer computes int8 layers in float, with other roundings than TFLite Micro's, and refuses many of them.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from tvm import ir, relax

from tvm_tiny.errors import InputError
from tvm_tiny.interface.signature import with_declared_edges
from tvm_tiny.relay_passes.fold_constants import FoldConstants
from tvm_tiny.relay_passes.graph.composite import operator_of
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, constant, literal, tensor_shape, variables_in
from tvm_tiny.relay_passes.graph.quantised import dequantize
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .tflite_file import Node, Tensor, TfliteModel, UnsupportedError, require
from .tflite_float import ARITHMETIC, define
from .tflite_layers import int8_layer
from .tflite_layout import LAYOUT, split_into_slices
from .tflite_rewrites import simplify

SUPPORTED = {*ARITHMETIC, *LAYOUT, "DEQUANTIZE", "SPLIT", "TRANSPOSE_CONV"}


def import_tflite(model: TfliteModel) -> ir.IRModule:
    """Each variable of the result is named after its tensor."""
    importer = _Importer(model.inputs)
    for node in model.nodes:
        label = f"Operator {node.operator}" + "".join(f" that computes {x.name!r}" for x in node.outputs[:1])
        with _refusing(label):
            importer.add(node)
    with _refusing("The model's interface"):
        return importer.finish(model)


@contextlib.contextmanager
def _refusing(label: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except UnsupportedError as error:
        raise InputError(
            f"{label} is unsupported: {error}. Change the model, and convert it again to float32 or to full int8."
        ) from error
    except Exception as error:  # from TVM's inference of types, or from operands of the wrong number or rank
        reason = (str(error).strip() or repr(error)).splitlines()[-1].rstrip(".")
        raise InputError(f"{label} is malformed: {reason}. The file may be corrupt; convert it again.") from error


def _check(tensor: Tensor) -> None:
    require(not tensor.defect, f"tensor {tensor.name!r} {tensor.defect}")


class _Importer:
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.functions, self.main = relax.BlockBuilder(), FunctionBuilder()
        self.values = {x: ir.Var(x.name, relax.TensorType(x.shape, x.dtype)) for x in inputs if not x.defect}
        self.producers: dict[Tensor, Node] = {}

    def add(self, node: Node) -> None:
        require(node.operator in SUPPORTED, "it is not among the TFLite operators that can be compiled")
        require(len(node.outputs) == 1 or (node.outputs and node.operator == "SPLIT"), "it has the wrong outputs")
        for tensor in (*node.inputs, *node.outputs):
            _check(tensor)
        for tensor in (node.inputs[0], *node.outputs):
            require(tensor.size, f"tensor {tensor.name!r} is empty")
        for step in simplify(node, self.producers):
            for tensor, value in zip(step.outputs, self._convert(step), strict=True):
                self._bind(tensor, value)
                self.producers[tensor] = step

    def finish(self, model: TfliteModel) -> ir.IRModule:
        edges = (*model.inputs, *model.outputs)
        for tensor in edges:
            _check(tensor)
            require(tensor.size, f"tensor {tensor.name!r} is empty")
        for tensor in model.inputs:
            require(tensor.data is None, f"input {tensor.name!r} is a constant")
        results = [self._value(tensor) for tensor in model.outputs]
        result = results[0] if len(results) == 1 else ir.Tuple(results)
        main = self.main.finish([self.values[tensor] for tensor in model.inputs], result)
        quantisations = {x.name: x.quantisation for x in edges if x.dtype == "int8" and x.scales.size == 1}
        self.functions.add_func(with_declared_edges(main, quantisations).with_attr("global_symbol", "main"), "main")
        return relax.transform.DeadCodeElimination()(self.functions.get())

    def _value(self, tensor: Tensor) -> ir.Expr:
        if tensor not in self.values:
            require(tensor.data is not None or not tensor.size, f"nothing before it computes {tensor.name!r}")
            self.values[tensor] = constant(tensor.constant if tensor.size else np.zeros(tensor.shape, tensor.dtype))
        return self.values[tensor]

    def _convert(self, node: Node) -> list[ir.Expr]:
        values = [self._value(tensor) for tensor in node.inputs]
        if node.operator == "SPLIT":
            return split_into_slices(node, values)
        if node.operator in LAYOUT:
            return [LAYOUT[node.operator](node, values)]
        if node.operator == "DEQUANTIZE":
            return [dequantize(values[0], node.inputs[0].quantisation)]
        if node.output.dtype != "int8":
            for tensor in node.inputs:
                reason = f"it mixes the int8 tensor {tensor.name!r} with float, as dynamic-range quantisation does"
                require(tensor.dtype != "int8", reason)
            is_exact = node.operator in ("ADD", "SUB", "MUL", "REDUCE_MAX")
            require(node.output.dtype == "float32" or is_exact, f"its result is {node.output.dtype}")
            return [define(node, values)]
        function, arguments = int8_layer(node)
        symbol = f"{type(operator_of(function)).__name__.lower()}_{len(self.producers)}"
        layer = self.functions.add_func(function.with_attr("tvm_tiny.symbol", symbol), symbol)
        return [ir.Call(layer, [self._value(tensor) for tensor in arguments])]

    def _bind(self, tensor: Tensor, expression: ir.Expr) -> None:
        require(tensor not in self.values and tensor.data is None, f"{tensor.name!r} already has a value")
        value = self.main.emit(expression, tensor.name)
        shape, dtype = tensor_shape(value), dtype_of(value)
        if (shape, dtype) != (tensor.shape, tensor.dtype):
            raise ValueError(f"it gives {dtype} {list(shape)}, but the file says {tensor.dtype} {list(tensor.shape)}")
        if dtype in ("int32", "int64") and (array := _fold(expression)) is not None:
            tensor.data, value = array, constant(array)
        self.values[tensor] = value


def _fold(expression: ir.Expr) -> np.ndarray | None:
    """The value of arithmetic on shapes, which later operators need as a constant."""
    if next(variables_in(expression), None) is not None:
        return None
    alone = ir.IRModule({"main": FunctionBuilder().finish([], expression)})
    graph = Graph(ir.transform.Sequential([FoldConstants()])(alone)["main"])
    return literal(graph.bindings.get(graph.result, graph.result))
