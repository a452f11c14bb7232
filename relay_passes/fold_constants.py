"""Computes at compile time what does not depend on the inputs."""

import math

import numpy as np
import tvm
import tvm_ffi
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    Graph,
    constant,
    literal,
    operator_name,
    rewrite_repeatedly,
    tensor_shape,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import (
    ELEMENTWISE,
    evaluate_elementwise,
    layout_step,
    real_constant,
    tensor_operands,
    trace_layout,
)
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass


@graph_pass()
class FoldConstants:
    """Folds elementwise and layout operators on constants, and drops casts, reshapes and slices that change nothing.

    Unlike TVM's FoldConstant it leaves `dequantize` and `broadcast_to`, whose results would take more flash. It
    computes on a quantised constant only where the result is a vector or is quantised again. A split becomes slices.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite_repeatedly(module["main"], _fold))


def _fold(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if name in RESHAPES | {"astype", "broadcast_to"} and tvm_ffi.structural_equal(call.args[0].ty, variable.ty):
        return call.args[0]
    if name in RESHAPES and (inner := graph.producer(call.args[0], *RESHAPES)) and math.prod(tensor_shape(variable)):
        return tvm.relax.op.reshape(inner.args[0], tensor_shape(variable))
    if name in ("dequantize", "broadcast_to"):
        return None
    if (step := layout_step(graph, variable)) and (source := literal(step[0])) is not None:
        return constant(step[1](source))
    if step and name in ("strided_slice", "take") and _size(step[0]) == _size(variable) > 0:
        places = np.arange(_size(variable))
        if np.array_equal(step[1](places.reshape(tensor_shape(step[0]))).reshape(-1), places):
            return tvm.relax.op.reshape(step[0], tensor_shape(variable))
    if isinstance(call, ir.TupleGetItem) and (split := graph.producer(call.tuple_value, "split")):
        ends = np.cumsum([0, *(int(part.shape[split.attrs.axis]) for part in split.ty.fields)]).tolist()
        return tvm.relax.op.strided_slice(split.args[0], [split.attrs.axis], [ends[call.index]], [ends[call.index + 1]])
    if name in ELEMENTWISE and all(_is_foldable(graph, operand, variable) for operand in tensor_operands(call)):
        arrays = [real_constant(graph, operand) for operand in tensor_operands(call)]
        return constant(evaluate_elementwise(call, [array for array in arrays if array is not None]))
    return None


def _size(value: ir.Expr) -> int:
    return math.prod(tensor_shape(value))


def _is_foldable(graph: Graph, operand: ir.Expr, result: ir.Var) -> bool:
    if isinstance(operand, ir.GenericConst):
        return True
    source = trace_layout(graph, operand)[0]
    call = graph.producer(source, "dequantize")
    if call is None or not all(isinstance(argument, ir.GenericConst) for argument in call.args):
        return False
    is_vector = _size(result) == max(tensor_shape(result), default=1)
    return is_vector or (graph.producer(result, "quantize") is not None and _size(result) <= _size(source))
