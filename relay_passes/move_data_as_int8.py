"""Makes layout operators move int8 rather than float, which leaves each layer right between its conversions."""

import functools
import math
from collections.abc import Callable

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    Graph,
    Node,
    Rule,
    is_tensor,
    literal,
    rewrite,
    rewrite_repeatedly,
    substitute,
    tensor_shape,
    with_main,
    with_operands,
)
from tvm_tiny.relay_passes.graph.evaluation import layout_step
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import dequantize, int8_quantisation, quantize
from tvm_tiny.relay_passes.patterns.rotary import inside_rotaries
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

_UNIT = Quantisation(1.0, 0)


@graph_pass()
class MoveDataAsInt8:
    """Moves dequantize below layout operators and quantize above them, and cancels a pair that changes nothing.

    A pool or a lookup that a file does on bare int8 gets a pair around it, by which the patterns know it.
    It leaves alone per-axis parameters, and the slices inside a rotary embedding.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        main, rotaries = module["main"], functools.lru_cache(1)(inside_rotaries)
        for rule in (_sink_dequantize, _lift_quantize):
            main = rewrite_repeatedly(main, functools.partial(_outside, rotaries, rule))
        return with_main(module, rewrite(main, _mark_bare_layer))


def _outside(kept: Callable[[Graph], set[ir.Var]], rule: Rule, graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "quantize")
    return None if (call.args[0] if call else variable) in kept(graph) else rule(graph, variable)


def _sink_dequantize(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    step, extreme = layout_step(graph, variable), graph.producer(variable, "max", "min")
    moved = step[0] if step else extreme.args[0] if extreme and all(tensor_shape(extreme.args[0])) else None
    source = graph.producer(moved, "dequantize")
    quantisation = int8_quantisation(source)
    if not (source and quantisation):
        return _cancel(graph, variable)
    value = graph.bindings[variable]
    if isinstance(value, ir.TupleGetItem):
        value = with_operands(value, [graph.bindings[value.tuple_value]])
    return dequantize(substitute(value, {moved: source.args[0]}), quantisation)


def _lift_quantize(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "quantize")
    quantisation = int8_quantisation(call)
    only_read_here = call.args[0] if call and len(graph.users(call.args[0])) == 1 else None
    layout = graph.producer(call.args[0], "permute_dims", *RESHAPES) if call else None
    layout = layout or _pick(graph, only_read_here)
    joined, padded = graph.producer(only_read_here, "concat"), graph.producer(only_read_here, "nn.pad")
    if quantisation and padded and padded.attrs.pad_mode == "constant" and math.isfinite(padded.attrs.pad_value):
        filler = int(quantisation.quantise(np.array([padded.attrs.pad_value], np.float32))[0])
        widths = [int(width) for width in padded.attrs.pad_width]
        return relax.op.nn.pad(quantize(padded.args[0], quantisation), widths, pad_value=filler)
    if quantisation and joined and isinstance(joined.args[0], ir.Tuple):
        return relax.op.concat([quantize(part, quantisation) for part in joined.args[0].fields], joined.attrs.axis)
    if not (quantisation and layout):
        return _cancel(graph, variable)
    return with_operands(layout.call, [quantize(layout.args[0], quantisation), *layout.args[1:]])


def _pick(graph: Graph, value: ir.Expr | None) -> Node | None:
    """A `take` of constant indices that leaves no fewer elements, as nearest-neighbour upsampling is."""
    call = graph.producer(value, "take")
    if call is None or literal(call.args[1]) is None or literal(call.args[0]) is not None:
        return None
    return call if math.prod(tensor_shape(call.args[0])) <= math.prod(tensor_shape(value)) else None


def _mark_bare_layer(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "nn.max_pool1d", "nn.max_pool2d") or _row_lookup(graph, variable)
    if call is None or not is_tensor(variable, "int8"):
        return None
    return quantize(with_operands(call.call, [dequantize(call.args[0], _UNIT), *call.args[1:]]), _UNIT)


def _row_lookup(graph: Graph, variable: ir.Var) -> Node | None:
    call = graph.producer(variable, "take")
    if call is None or literal(call.args[0]) is None or call.attrs.axis != 0 or call.attrs.mode != "fast":
        return None
    return call if is_tensor(call.args[1], "int32") or is_tensor(call.args[1], "int64") else None


def _cancel(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "quantize")
    source = graph.producer(call.args[0], "dequantize") if call else None
    quantisation = int8_quantisation(source)
    return source.args[0] if source and quantisation and quantisation == int8_quantisation(call) else None
