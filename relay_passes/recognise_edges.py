"""Gives the conversions at the edges of a quantised model a tuned kernel."""

import math

import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import RESHAPES, Graph, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import permutation
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.schedules.elementwise.edges import DequantiseOutput, QuantiseInput

from .fuse_layers import FoundLayer, fuse


@graph_pass(opt_level=1)
class RecogniseEdges:
    """Takes a float input's quantize, with a move of its channels to the end, and an output's dequantize.

    Elsewhere TVM fuses these with the float operators beside them.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return fuse(module, lambda graph, variable: _input(graph, variable) or _output(graph, variable))


def _input(graph: Graph, variable: ir.Var) -> FoundLayer | None:
    transpose = graph.producer(variable, "permute_dims")
    result = transpose.args[0] if transpose else variable
    call = graph.producer(result, "quantize")
    quantisation = int8_quantisation(call)
    if not (call and quantisation and quantisation.scale > 0) or (transpose and len(graph.users(result)) > 1):
        return None
    source = call.args[0]
    if not transpose and (transpose := graph.producer(source, "permute_dims")):
        source = transpose.args[0]
    shape = tensor_shape(source)
    if not all(shape) or not _is_given(graph, source):
        return None
    if transpose and permutation(transpose) != [0, *range(2, len(shape)), 1]:
        return None
    sizes = (shape[0], shape[1], math.prod(shape[2:])) if transpose else (1, 1, math.prod(shape))
    return QuantiseInput(sizes, quantisation), [source]


def _output(graph: Graph, variable: ir.Var) -> FoundLayer | None:
    call = graph.producer(variable, "dequantize")
    quantisation = int8_quantisation(call)
    if not (call and quantisation and all(tensor_shape(variable)) and _is_only_returned(graph, variable)):
        return None
    layer = graph.bindings.get(_beneath_reshapes(graph, call.args[0]))
    is_from_a_layer = isinstance(layer, ir.Call) and isinstance(layer.op, ir.GlobalVar)
    operator = DequantiseOutput(math.prod(tensor_shape(variable)), quantisation)
    return (operator, call.args[:1]) if is_from_a_layer else None


def _beneath_reshapes(graph: Graph, value: ir.Expr) -> ir.Expr:
    while reshape := graph.producer(value, *RESHAPES):
        value = reshape.args[0]
    return value


def _is_given(graph: Graph, value: ir.Expr) -> bool:
    return any(map(_beneath_reshapes(graph, value).same_as, graph.function.params))


def _is_only_returned(graph: Graph, variable: ir.Var) -> bool:
    def passes_on(user: ir.Var) -> bool:
        value = graph.bindings[user]
        is_alias = isinstance(value, ir.Var | ir.Tuple) or operator_name(value) in RESHAPES
        return is_alias and _is_only_returned(graph, user)

    return all(map(passes_on, graph.users(variable)))
