"""Turns each layer between int8 tensors into a composite function."""

from collections.abc import Callable, Sequence

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.kept_layers import is_kept_in_float
from tvm_tiny.relay_passes.graph.composite import call_composite
from tvm_tiny.relay_passes.graph.dataflow import (
    FunctionBuilder,
    Graph,
    operator_name,
    rewrite,
    substitute,
    variables_in,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import trace_layout
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.schedules.operator import Operator

from .patterns import matches

# A layer is named after the node that does its work, rather than after a bias or activation that follows.
_PRINCIPAL = ("nn.softmax", "matmul", "nn.conv1d", "nn.conv2d", "nn.layer_norm", "nn.rms_norm", "take")

FoundLayer = tuple[Operator, list[ir.Expr]]  # and its arguments
Finder = Callable[[Graph, ir.Var], FoundLayer | None]


@graph_pass()
class FuseLayers:
    """Fuses dequantize -> pattern -> quantize, so it declines a layer whose inputs or result stay in float."""

    def __init__(self, keep_float: Sequence[str] = ()) -> None:
        self.keep_float = keep_float

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return fuse(module, lambda graph, variable: find_integer_layer(graph, variable, self.keep_float))


def fuse(module: ir.IRModule, find_layer: Finder) -> ir.IRModule:
    """Replace each layer that is found, by its result, with the call of a composite function."""
    builder = relax.BlockBuilder(module.clone())
    graph = Graph(module["main"])
    calls: dict[ir.Var, ir.Expr] = {}
    names: dict[ir.Var, str] = {}
    needed = set(variables_in(graph.result))
    # Backwards, so that the inside of a large layer is never built as smaller ones.
    for variable, value in reversed(graph.bindings.items()):
        if variable not in needed:
            continue
        if layer := find_layer(graph, variable):
            operator, arguments = layer
            function, names[variable] = _extract(graph, variable, arguments)
            symbol = f"{type(operator).__name__.lower()}_{graph.position(variable)}"
            value = calls[variable] = call_composite(builder, function, operator, symbol, arguments)
        needed.update(variables_in(value))
    return with_main(builder.get(), rewrite(module["main"], lambda _, variable: calls.get(variable), names))


def find_integer_layer(graph: Graph, variable: ir.Var, keep_float: Sequence[str] = ()) -> FoundLayer | None:
    is_transpose = graph.producer(variable, "permute_dims") is not None
    call = graph.producer(trace_layout(graph, variable)[0] if is_transpose else variable, "quantize")
    output = int8_quantisation(call)
    if not (call and output):
        return None
    for match in matches(graph, call.args[0]):
        if is_kept_in_float(graph, call.args[0], match, keep_float):
            return None
        sources = [source for value in match.activations if (source := graph.producer(value, "dequantize"))]
        inputs = [quantisation for source in sources if (quantisation := int8_quantisation(source))]
        build = match.transposed.get(variable) if is_transpose else match.build
        if build and len(inputs) == len(match.activations) and (operator := build(inputs, output)):
            return operator, [*(match.stored or (source.args[0] for source in sources)), *match.extras]
    return None


def _extract(graph: Graph, result: ir.Var, arguments: Sequence[ir.Expr]) -> tuple[relax.Function, str]:
    """The function from the arguments to the result, and a name for the layer."""
    parameters = [ir.Var(f"x{index}", argument.ty) for index, argument in enumerate(arguments)]
    passed = dict(zip(arguments, parameters, strict=True))
    inside, pending = set(), [result]
    while pending:
        variable = pending.pop()
        if variable not in inside and variable not in passed:
            inside.add(variable)
            pending += variables_in(graph.bindings[variable])
    ordered = sorted(inside, key=graph.position)
    builder = FunctionBuilder()
    for variable in ordered:
        builder.bind(variable, substitute(graph.bindings[variable], passed))

    by_operator = {operator_name(graph.bindings[variable]): variable for variable in ordered}
    last_operand = next(variables_in(graph.bindings[result]), result)
    principal = next((by_operator[name] for name in _PRINCIPAL if name in by_operator), last_operand)
    return builder.finish(parameters, result), principal.name
