"""Makes layout operators move int8 rather than float, which leaves each layer right between its conversions."""

import tvm
from tvm import ir

from .evaluation import layout_step
from .graph import RESHAPES, Graph, rewrite_repeatedly, substitute, with_main, with_operands
from .graph_pass import graph_pass
from .quantised import dequantize, int8_quantisation, quantize


@graph_pass()
class MoveDataAsInt8:
    """Moves dequantize below layout operators and quantize above them, and cancels a pair that changes nothing.

    It leaves per-axis parameters alone.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(
            module, rewrite_repeatedly(rewrite_repeatedly(module["main"], _sink_dequantize), _lift_quantize)
        )


def _sink_dequantize(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    step = layout_step(graph, variable)
    source = graph.producer(step[0], "dequantize") if step else None
    quantisation = int8_quantisation(source)
    if not (step and source and quantisation):
        return _cancel(graph, variable)
    value = graph.bindings[variable]
    if isinstance(value, ir.TupleGetItem):
        value = with_operands(value, [graph.bindings[value.tuple_value]])
    return dequantize(substitute(value, {step[0]: source.args[0]}), quantisation)


def _lift_quantize(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "quantize")
    quantisation = int8_quantisation(call)
    layout = graph.producer(call.args[0], "permute_dims", *RESHAPES) if call else None
    if not (quantisation and layout):
        return _cancel(graph, variable)
    return with_operands(layout.call, [quantize(layout.args[0], quantisation), *layout.args[1:]])


def _cancel(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "quantize")
    source = graph.producer(call.args[0], "dequantize") if call else None
    quantisation = int8_quantisation(source)
    return source.args[0] if source and quantisation and quantisation == int8_quantisation(call) else None
