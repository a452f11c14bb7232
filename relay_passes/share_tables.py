"""Stores an embedding table once where an output layer has the same weights."""

import dataclasses

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.composite import as_composite, composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import Graph, Node, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation, quantised_constant
from tvm_tiny.relay_passes.patterns.embedding import look_up
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.embedding.operator import Embedding
from tvm_tiny.schedules.embedding.packed import scaled_embedding
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.floating.dense import FloatDense
from tvm_tiny.schedules.floating.embedding import FloatEmbedding
from tvm_tiny.schedules.linear.dense import Dense
from tvm_tiny.schedules.operator import Operator

from .choose_kernels import chosen_position


@graph_pass()
class ShareTables:
    """Makes the embedding read the constants of the layer's chosen kernel, which the emitter then keeps once.

    So the layer, which does nearly all the work, keeps its fastest layout. It declines weights that were quantised
    apart from the table, and so differ from it.
    """

    def __init__(self, core: Core) -> None:
        self.core = core

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        result = module.clone()
        kinds = {name: str(function.attrs["Composite"]) for name, function in composites(module)}
        heads = [module[name] for name, kind in kinds.items() if kind.endswith("Dense")]
        for name in (name for name, kind in kinds.items() if kind.endswith("Embedding")):
            if shared := next(filter(None, (self._share(module[name], head) for head in heads)), None):
                result[name] = as_composite(module[name], shared)
        return result

    def _share(self, embedding: relax.Function, head: relax.Function) -> Operator | None:
        graph, head_graph = Graph(embedding), Graph(head)
        found = next(filter(None, (look_up(graph, variable) for variable in graph.bindings)), None)
        product = _last(head_graph, "matmul")
        if found is None or product is None:
            return None
        table, _, lookup = found
        if tensor_shape(product.args[1])[-2:] != (lookup.width, lookup.entries):
            return None
        shape, layer = (lookup.entries, lookup.width), operator_of(head)
        is_float = isinstance(operator_of(embedding), FloatEmbedding)
        output = None if is_float else int8_quantisation(_last(graph, "quantize"))
        if isinstance(layer, Dense) and (stored := quantised_constant(graph, table)):
            integers, scales = stored.integers.reshape(shape), stored.scales.reshape(shape)
            scaled = np.array_equal(integers, layer.linear.weights) and scaled_embedding(
                lookup, integers, scales, output
            )
            if scaled:
                return dataclasses.replace(scaled, head=layer, head_choice=chosen_position(head, self.core))
        # A float embedding and a float layer have packed the same values into the same constants already.
        if isinstance(layer, FloatDense) and output and (values := real_constant(graph, table)) is not None:
            weights = real_constant(head_graph, product.args[1])
            assert weights is not None
            return _from_float_layer(lookup, values.reshape(shape), weights.reshape(shape[::-1]).T, layer, output)
        return None


def _from_float_layer(
    lookup: Embedding, table: np.ndarray, weights: np.ndarray, layer: FloatDense, output: Quantisation
) -> FloatEmbedding | None:
    """A table that is looked up as bare int8 differs from the weights by their scale."""
    ratio = float(np.abs(weights).max()) / float(np.abs(table).max() or np.inf)
    if not (0 < ratio < np.inf and np.allclose(weights, table * ratio, rtol=1e-6, atol=0)):
        return None
    scaled = Quantisation(output.scale * ratio, output.zero_point)
    return FloatEmbedding(layer.linear.weights, lookup.count, lookup.id_type, lookup.wraps, scaled)


def _last(graph: Graph, operator: str) -> Node | None:
    return next(filter(None, (graph.producer(variable, operator) for variable in reversed(graph.bindings))), None)
