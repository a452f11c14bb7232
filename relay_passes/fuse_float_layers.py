"""Turns each layer between float32 tensors into a composite function."""

import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.patterns.float_attention import find_float_attention
from tvm_tiny.schedules.floating.halves import TAKE_HALVES, Halves

from .fuse_layers import Finder, FoundLayer, fuse
from .patterns import matches


@graph_pass()
class FuseFloatLayers:
    """Takes what FuseLayers left, where the pattern has a float kernel. It declines float16 and float64.

    Casts from float16 before a layer, and to float16 after it, go into the layer where its kernel can take them.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return fuse(module, float_layer_finder(module))


def float_layer_finder(module: ir.IRModule) -> Finder:
    # Patterns see a widened tensor as a source, or a run of elementwise operators would reach past the cast.
    opaque = Graph(module["main"])
    opaque.bindings = {name: value for name, value in opaque.bindings.items() if _widened(opaque, name) is None}
    return lambda graph, variable: _find_layer(graph, opaque, variable)


def _find_layer(graph: Graph, opaque: Graph, variable: ir.Var) -> FoundLayer | None:
    cast = graph.producer(variable, "astype") if is_tensor(variable, "float16") else None
    result = cast.args[0] if cast else variable
    if cast and (result not in graph.bindings or graph.users(result) != [variable]):
        return None
    layer = _find_float32_layer(graph, opaque, result)
    if layer is None or not isinstance(layer[0], TAKE_HALVES):
        return None if cast else layer
    operator, arguments = layer
    halves = {index: half for index, value in enumerate(arguments) if (half := _widened(graph, value)) is not None}
    if not (cast or halves):
        return layer
    return Halves(operator, tuple(halves), bool(cast)), [halves.get(*each) for each in enumerate(arguments)]


def _widened(graph: Graph, value: ir.Expr) -> ir.Expr | None:
    cast = graph.producer(value, "astype") if is_tensor(value, "float32") else None
    return cast.args[0] if cast and is_tensor(cast.args[0], "float16") else None


def _find_float32_layer(graph: Graph, opaque: Graph, variable: ir.Var) -> FoundLayer | None:
    if attention := find_float_attention(graph, variable):
        return attention
    for match in matches(opaque, variable) if variable in opaque.bindings else ():
        is_float = all(is_tensor(value, "float32") for value in match.activations)
        if is_float and (operator := match.build_float()):
            return operator, [*match.activations, *match.extras]
    return None
