"""Computes the masks and angles that FoldConstants leaves, such as those made from quantised constants."""

import math

from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    FunctionBuilder,
    Graph,
    constant,
    operands,
    operator_name,
    rewrite,
    tensor_shape,
    variables_in,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import real_constant, trace_layout
from tvm_tiny.relay_passes.stock_execution import run_all


def dependants(graph: Graph, sources: list[ir.Var]) -> set[ir.Expr]:
    """The sources, and all that is computed from one."""
    found: set[ir.Expr] = set(sources)
    for variable, value in graph.bindings.items():
        if any(used in found for used in variables_in(value)):
            found.add(variable)
    return found


def fold_static(module: ir.IRModule) -> ir.IRModule:
    """It leaves the weights of products and lookups, which would grow. It also drops an empty past."""
    module = with_main(module, rewrite(module["main"], _without_empty_parts))
    graph = Graph(module["main"])
    signals = dependants(graph, list(graph.function.params))
    wanted: dict[ir.Expr, None] = {}
    for variable, value in graph.bindings.items():
        if variable in signals and operator_name(value) not in ("matmul", "take"):
            for used in variables_in(value):
                if used not in signals and hasattr(used.ty, "shape") and real_constant(graph, used) is None:
                    source = trace_layout(graph, used)[0]
                    quantised = graph.producer(source, "dequantize")
                    wanted[quantised.args[0] if quantised else source] = None
    if not wanted:
        return module
    builder = FunctionBuilder()
    for variable, value in graph.bindings.items():
        if variable not in signals:
            builder.bind(variable, value)
    main = builder.finish([], ir.Tuple(list(wanted))).with_attr("global_symbol", "main")
    arrays = dict(zip(wanted, run_all(with_main(module, main), []), strict=True))
    return with_main(module, rewrite(module["main"], lambda _, x: constant(arrays[x][0]) if x in arrays else None))


def _without_empty_parts(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, "concat")
    parts = operands(call.args[0]) if call else []
    kept = [part for part in parts if math.prod(tensor_shape(part))]
    if not call or not kept or (len(kept) == len(parts) > 1):
        return None
    return relax.op.concat(kept, call.attrs.axis) if kept[1:] else kept[0]
