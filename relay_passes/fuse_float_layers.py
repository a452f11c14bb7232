"""Turns each layer between float32 tensors into a composite function."""

import tvm
from tvm import ir

from .fuse_layers import FoundLayer, fuse
from .graph import Graph, is_tensor
from .graph_pass import graph_pass
from .patterns import matches
from .patterns.float_attention import find_float_attention


@graph_pass()
class FuseFloatLayers:
    """Takes what FuseLayers left, where the pattern has a float kernel. It declines float16 and float64."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return fuse(module, _find_layer)


def _find_layer(graph: Graph, variable: ir.Var) -> FoundLayer | None:
    if attention := find_float_attention(graph, variable):
        return attention
    for match in matches(graph, variable):
        is_float = all(is_tensor(value, "float32") for value in match.activations)
        if is_float and (operator := match.build_float()):
            return operator, [*match.activations, *match.extras]
    return None
