"""Puts attention back into a step, over a cache."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.kept_layers import is_named
from tvm_tiny.relay_passes.graph.composite import call_composite
from tvm_tiny.relay_passes.graph.dataflow import (
    FunctionBuilder,
    Graph,
    constant,
    operands,
    tensor_shape,
    variables_in,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import trace_layout
from tvm_tiny.relay_passes.graph.quantised import dequantize, int8_quantisation, quantisations_of_uses, quantize
from tvm_tiny.schedules.attention.numerics import Softmax
from tvm_tiny.schedules.attention.view import View
from tvm_tiny.schedules.decoding.attention import CachedAttention, CachedHeads
from tvm_tiny.schedules.decoding.cache import Cache, CacheWrite
from tvm_tiny.schedules.decoding.float_attention import FloatCachedAttention
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.operator import Operator

from .cache_definitions import attention_definition, cache_type, write_definition
from .causal_attention import CausalAttention

Quantisations = tuple[Quantisation, ...]  # of the queries, keys, values and result


@dataclass(frozen=True, eq=False)
class _Operand:
    """Each head's columns as a run of a flat tensor."""

    source: ir.Expr
    size: int
    view: View


@tvm.transform.module_pass(opt_level=0, name="tvm_tiny.AttachCache")
class AttachCache:
    """From `main` as `one_position` leaves it, to (token, position, *caches) -> (logits, *caches).

    A layer has two caches, for keys and for values. They are int8 where its operands and result are all quantised.
    `measured` has quantisations for those that calibration left in float.
    """

    def __init__(
        self,
        attentions: Sequence[CausalAttention],
        context: int,
        measured: Sequence[Quantisations] = (),
        keep_float: Sequence[str] = (),
    ) -> None:
        self.attentions, self.context, self.measured, self.keep_float = attentions, context, measured, keep_float

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph, functions, builder = Graph(module["main"]), relax.BlockBuilder(module.clone()), FunctionBuilder()
        token, position, *results = graph.function.params
        logits, *parts = operands(graph.bindings[graph.result])
        layers = {result: index for index, result in enumerate(results)}
        caches: list[tuple[ir.Var, ir.Expr]] = []

        def attach(index: int) -> None:
            layer = _Layer(graph, builder, functions, self.attentions[index], index, self.context, position)
            tensors = parts[3 * index : 3 * index + 3]
            builder.bind(
                results[index], layer.attend(tensors, self._quantisations(graph, index, tensors, results[index]))
            )
            caches.extend(layer.caches)

        for variable in _in_order_of_use(graph, layers, parts, logits):
            if variable in layers:
                attach(layers[variable])
            else:
                builder.bind(variable, graph.bindings[variable])
        outputs = ir.Tuple([logits, *(new for _, new in caches)])
        main = builder.finish([token, position, *(old for old, _ in caches)], outputs, graph.function.attrs)
        return with_main(functions.get(), main)

    def _quantisations(self, graph: Graph, index: int, tensors: Sequence[ir.Expr], result: ir.Var) -> Quantisations:
        if any(is_named(pattern, self.attentions[index].nodes) for pattern in self.keep_float):
            return ()
        found = [int8_quantisation(graph.producer(trace_layout(graph, x)[0], "dequantize")) for x in tensors]
        uses = quantisations_of_uses(graph, result, "quantize")
        found.append(uses.pop() if len(uses) == 1 else None)
        chosen = [own or (self.measured[index][i] if self.measured else None) for i, own in enumerate(found)]
        return tuple(filter(None, chosen)) if all(chosen) else ()


def _in_order_of_use(
    graph: Graph, layers: dict[ir.Var, int], parts: Sequence[ir.Expr], logits: ir.Expr
) -> list[ir.Var]:
    """The bindings and the attentions' results, each after all that it needs. The attentions keep their order."""
    order: dict[ir.Var, None] = {}
    pending = [*variables_in(logits), *reversed(layers)]
    while pending:
        variable = pending[-1]
        if variable in layers:
            needs = [x for part in parts[3 * layers[variable] :][:3] for x in variables_in(part)]
        else:
            needs = list(variables_in(graph.bindings[variable]))
        waiting = [x for x in needs if x not in order and (x in layers or x in graph.bindings)]
        pending += waiting[::-1]
        if not waiting:
            order[pending.pop()] = None
    return list(order)


@dataclass(eq=False)
class _Layer:
    graph: Graph
    builder: FunctionBuilder
    functions: relax.BlockBuilder
    attention: CausalAttention
    index: int
    context: int
    position: ir.Var
    caches: list[tuple[ir.Var, ir.Expr]] = dataclasses.field(default_factory=list)  # each before and after the step

    def attend(self, tensors: Sequence[ir.Expr], quantisations: Quantisations) -> ir.Expr:
        attention, softmax = self.attention, self.attention.softmax
        parts = [self._operand(x, quantisations[i] if quantisations else None) for i, x in enumerate(tensors)]
        keys, values = (
            Cache(attention.cache_heads, self.context, columns, "int8" if quantisations else "float32", holds_keys)
            for columns, holds_keys in ((attention.depth, True), (attention.width, False))
        )
        heads = CachedHeads(keys, values, parts[0].size, parts[0].view, attention.groups, attention.window)
        operator: Operator
        if quantisations:
            operator = CachedAttention(heads, quantisations[:3], quantisations[3], softmax)
            if operator.numerics() is None:
                return self.attend(tensors, ())
        else:  # a float kernel has no use for a QDQ file's roundings of scores and probabilities
            softmax = Softmax(softmax.gain * softmax.late_gain * _gain_of_roundings(softmax))
            operator = FloatCachedAttention(heads, softmax.gain)
        written = [self._write(keys, parts[1]), self._write(values, parts[2])]
        definition = attention_definition(heads, softmax, quantisations)
        result = self._call(
            definition, operator, "attention", [parts[0].source, *written, self.position], attention.name
        )
        return dequantize(result, quantisations[3]) if quantisations else result

    def _write(self, cache: Cache, new: _Operand) -> ir.Expr:
        role, write = "keys" if cache.holds_keys else "values", CacheWrite(cache, new.size, new.view)
        old = ir.Var(f"{role}_{self.index}", cache_type(cache))
        arguments = [old, new.source, self.position]
        self.caches.append(
            (old, self._call(write_definition(write), write, role, arguments, f"{self.attention.name} {role}"))
        )
        return self.caches[-1][1]

    def _call(
        self, definition: relax.Function, operator: Operator, role: str, arguments: list[ir.Expr], name: str
    ) -> ir.Expr:
        call = call_composite(self.functions, definition, operator, f"cached_{role}_{self.index}", arguments)
        return self.builder.emit(call, name)

    def _operand(self, tensor: ir.Expr, quantisation: Quantisation | None) -> _Operand:
        """It is read where it lies, if its heads' columns are contiguous there."""
        shape = tensor_shape(tensor)
        source, arrange = trace_layout(self.graph, tensor)
        places = arrange(_places(source))
        rounding = self.graph.producer(source, "dequantize")
        if quantisation and rounding and int8_quantisation(rounding) == quantisation:
            source, arrange = trace_layout(self.graph, rounding.args[0])
            places, quantisation = arrange(_places(source)).flat[places], None
        size = math.prod(tensor_shape(source))
        flat = relax.op.reshape(source, (size,))
        if quantisation or np.any(np.diff(places) != 1):
            flat, size = relax.op.take(flat, constant(places.reshape(-1)), 0), places.size
            flat = quantize(flat, quantisation) if quantisation else flat
            places = np.arange(size).reshape(shape)
        name = getattr(source, "name", self.attention.name)
        return _Operand(self.builder.emit(flat, name), size, View(0, places[:, 0].astype(np.int32), 0, 1))


def _places(value: ir.Expr) -> np.ndarray:
    return np.arange(math.prod(tensor_shape(value)), dtype=np.int32).reshape(tensor_shape(value))


def _gain_of_roundings(softmax: Softmax) -> float:
    """The factors that lie between and after the roundings of the scores."""
    gain = 1.0
    for rounding in filter(None, (softmax.score_rounding, softmax.masked_rounding)):
        before = rounding.first.dequantise(np.arange(-128, 128))
        gain *= float(np.polyfit(before, rounding.steps * rounding.step, 1)[0])
    return gain
