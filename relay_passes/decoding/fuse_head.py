"""Gives a step float logits straight from the head's sums, and stores a tied embedding once."""

from collections.abc import Sequence

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.kept_layers import is_named
from tvm_tiny.relay_passes.fuse_layers import FoundLayer, fuse
from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    Graph,
    operands,
    rewrite,
    tensor_shape,
    variables_in,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import real_constant, trace_layout
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation, quantisations_of_uses, quantised_constant
from tvm_tiny.relay_passes.patterns.epilogue import peel_epilogue
from tvm_tiny.schedules.decoding.head import Logits, TiedEmbedding, TokenTable
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .fold_static import dependants

_DEEPEST = 2**31 // (128 * 255)  # the most products whose sum fits 32 bits


def tied_table(module: ir.IRModule) -> np.ndarray | None:
    """The embedding table [vocabulary, depth], if the head's weights are the same."""
    graph = Graph(module["main"])
    head, lookups = _find_head(graph), _token_lookups(graph)
    if head is None or len(lookups) != 1:
        return None
    table, weights = real_constant(graph, graph.bindings[lookups[0]].args[0]), _weights(graph, head)
    if table is None or table.shape != weights.shape:
        return None
    return table if np.allclose(table[:8], weights[:8], 1e-6, 0) and np.allclose(table, weights, 1e-6, 0) else None


@tvm.transform.module_pass(opt_level=0, name="tvm_tiny.FuseHead")
class FuseHead:
    """The head is the last product with a constant. No rounding after it is kept: it would cost perplexity.

    `tied` is what `tied_table` gave before the model was quantised. It declines weights that are not int8 with a
    scale a row, which leaves a float dense layer, and a tie that quantising has broken.
    """

    def __init__(self, tied: np.ndarray | None, keep_float: Sequence[str] = ()) -> None:
        self.tied, self.keep_float = tied, keep_float

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph = Graph(module["main"])
        if (head := _find_head(graph)) is None:
            return module
        tail = dependants(graph, [head])
        module = with_main(
            module, rewrite(module["main"], lambda graph, x: _unrounded(graph, x) if x in tail else None)
        )
        graph = Graph(module["main"])
        head = _find_head(graph)
        assert head is not None
        source = graph.producer(graph.bindings[head].args[0], "dequantize")
        quantisation = int8_quantisation(source)
        table = _integer_table(graph, head, quantisation.zero_point) if quantisation else None
        if not (source and quantisation and table) or self._is_kept(head):
            return module
        tail, lookups = dependants(graph, [head]), _token_lookups(graph) if self._is_tied(table) else []

        def find(graph: Graph, variable: ir.Var) -> FoundLayer | None:
            if variable in tail and isinstance(variable.ty, relax.TensorType):
                epilogue = peel_epilogue(graph, variable)
                if epilogue.product.same_as(head) and np.isinf([epilogue.low, epilogue.high]).all():
                    gain, bias = (x.astype(np.float32) for x in (epilogue.gain * quantisation.scale, epilogue.bias))
                    return Logits(table, gain, bias), [source.args[0]]
            return next(filter(None, (self._find_lookup(graph, variable, x, table) for x in lookups)), None)

        return fuse(module, find)

    def _is_kept(self, variable: ir.Var) -> bool:
        return any(is_named(pattern, [variable.name]) for pattern in self.keep_float)

    def _is_tied(self, table: TokenTable) -> bool:
        steps = table.scales[:, None]
        return self.tied is not None and bool(np.all(np.abs(self.tied - table.weights * steps) <= 0.501 * steps))

    def _find_lookup(self, graph: Graph, variable: ir.Var, lookup: ir.Var, table: TokenTable) -> FoundLayer | None:
        """The lookup with the rounding that follows it, or else alone. Its scale is the one that it is read with."""
        token, rounding = graph.function.params[0], graph.producer(variable, "quantize")
        if self._is_kept(lookup):
            return None
        if rounding and rounding.args[0].same_as(lookup):
            readings = quantisations_of_uses(graph, variable, "dequantize")
            if len(readings) == 1 and (output := readings.pop()):
                return TiedEmbedding(table, dtype_of(token), output), [token]
        is_float = variable.same_as(lookup) and not any(graph.producer(x, "quantize") for x in graph.users(lookup))
        return (TiedEmbedding(table, dtype_of(token), None), [token]) if is_float else None


def _find_head(graph: Graph) -> ir.Var | None:
    needed = set(variables_in(operands(graph.bindings[graph.result])[0]))
    for variable, value in reversed(graph.bindings.items()):
        if variable in needed:
            call = graph.producer(variable, "matmul")
            if call and call.args[1].ty.ndim == 2 and real_constant(graph, call.args[1]) is not None:
                return variable if np.prod(tensor_shape(variable)[:-1]) == 1 else None
            needed.update(variables_in(value))
    return None


def _weights(graph: Graph, head: ir.Var) -> np.ndarray:
    weights = real_constant(graph, graph.bindings[head].args[1])
    assert weights is not None
    return weights.T


def _token_lookups(graph: Graph) -> list[ir.Var]:
    token = graph.function.params[0]
    calls = {variable: call for variable in graph.bindings if (call := graph.producer(variable, "take"))}
    return [
        x for x, call in calls.items() if not call.attrs.axis and trace_layout(graph, call.args[1])[0].same_as(token)
    ]


def _unrounded(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    back = graph.producer(variable, "dequantize")
    stored = back.args[0] if back else None
    while call := graph.producer(stored, *RESHAPES):
        stored = call.args[0]
    there = graph.producer(stored, "quantize")
    if there is None or not int8_quantisation(there) or int8_quantisation(there) != int8_quantisation(back):
        return None
    is_alike = tensor_shape(there.args[0]) == tensor_shape(variable)
    return there.args[0] if is_alike else relax.op.reshape(there.args[0], tensor_shape(variable))


def _integer_table(graph: Graph, head: ir.Var, zero_point: int) -> TokenTable | None:
    stored = quantised_constant(graph, graph.bindings[head].args[1])
    if stored is None or len(stored.integers) > _DEEPEST or np.any(stored.scales != stored.scales[0]):
        return None
    if stored.integers.min() < -128 or stored.integers.max() > 127:
        return None
    return TokenTable(np.ascontiguousarray(stored.integers.T, np.int8), stored.scales[0].astype(np.float32), zero_point)
