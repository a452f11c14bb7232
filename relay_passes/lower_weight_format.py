"""Lowers the layers whose weights have one format, and nothing else."""

import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.operator import Operator

from .choose_kernels import eligible_candidates
from .fuse_float_layers import float_layer_finder
from .fuse_layers import Finder, FoundLayer, find_integer_layer, fuse
from .lower_composites import lower_composites


@graph_pass()
class LowerWeightFormat:
    """Takes each layer, fused already or not, whose weights the whole compiler would store in that way."""

    def __init__(self, core: Core, storage: str) -> None:
        self.core, self.storage = core, storage

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        module = fuse(module, self._only_ours(find_integer_layer))
        module = fuse(module, self._only_ours(float_layer_finder(module)))
        return lower_composites(module, self.core, self._is_ours)

    def _only_ours(self, find_layer: Finder) -> Finder:
        def find(graph: Graph, variable: ir.Var) -> FoundLayer | None:
            layer = find_layer(graph, variable)
            return layer if layer and self._is_ours(layer[0]) else None

        return find

    def _is_ours(self, operator: Operator) -> bool:
        fastest = min(eligible_candidates(operator, self.core).values(), key=lambda candidate: candidate.cost)
        return fastest.storage == self.storage
