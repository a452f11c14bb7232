"""Computes a float16 model in float32, which is what a decoder's cache and kernels have."""

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    FunctionBuilder,
    Graph,
    constant,
    is_tensor,
    literal,
    operands,
    operator_name,
    with_main,
    with_operands,
)
from tvm_tiny.relay_passes.graph.evaluation import ELEMENTWISE, layout_step

# Their results take the type of their operands.
_OF_ANY_TYPE = {*ELEMENTWISE, "concat", "isnan", "matmul", "max", "mean", "split", "sum", "take", "variance"}
_OF_ANY_TYPE |= {"nn.layer_norm", "nn.log_softmax", "nn.rms_norm", "nn.softmax"}
_OF_ANY_TYPE -= {"quantize", "dequantize"}


def widen_halves(module: ir.IRModule) -> ir.IRModule:
    """Any other operator keeps its types, between casts. Weights are stored as float16 again, from their values."""
    graph, builder = Graph(module["main"]), FunctionBuilder()
    if not any(is_tensor(variable, "float16") for variable in graph.bindings):
        return module
    wide: dict[ir.Expr, ir.Expr] = {}

    def widened(value: ir.Expr) -> ir.Expr:
        if isinstance(value, ir.Tuple):
            return ir.Tuple([widened(field) for field in value.fields])
        if value in wide or not is_tensor(value, "float16"):
            return wide.get(value, value)
        array = literal(value)
        return relax.op.astype(value, "float32") if array is None else constant(array.astype(np.float32))

    for variable, value in graph.bindings.items():
        name, is_half = operator_name(value), is_tensor(variable, "float16")
        if isinstance(value, ir.Var | ir.Tuple) or (name == "astype" and is_half):
            value = widened(value.args[0] if name else value)
        elif name in _OF_ANY_TYPE or layout_step(graph, variable):
            value = with_operands(value, map(widened, operands(value)))
        if is_half:
            wide[variable] = builder.emit(relax.op.astype(value, "float32"), variable.name)
            value = relax.op.astype(wide[variable], "float16")
        builder.bind(variable, value)
    return with_main(module, builder.finish(graph.function.params, widened(graph.result), graph.function.attrs))
