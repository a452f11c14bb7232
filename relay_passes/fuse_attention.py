"""Fuses attention, and nothing else."""

import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.patterns.float_attention import find_float_attention
from tvm_tiny.schedules.attention.operator import Attention

from .fuse_layers import FoundLayer, find_integer_layer, fuse


@graph_pass()
class FuseAttention:
    """Makes each softmax(Q K^T) V, between int8 or between float32 tensors, a composite function."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return fuse(fuse(module, _find_integer_attention), find_float_attention)


def _find_integer_attention(graph: Graph, variable: ir.Var) -> FoundLayer | None:
    layer = find_integer_layer(graph, variable)
    return layer if layer and isinstance(layer[0], Attention) else None
