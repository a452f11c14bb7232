"""Computes at compile time what does not depend on the inputs."""

import math

import tvm
import tvm_ffi
from tvm import ir

from .evaluation import ELEMENTWISE, evaluate_elementwise, layout_step, tensor_operands
from .graph import RESHAPES, Graph, constant, literal, operator_name, rewrite_repeatedly, tensor_shape, with_main
from .graph_pass import graph_pass


@graph_pass()
class FoldConstants:
    """Folds elementwise and layout operators on constants, and drops casts and reshapes that change nothing.

    Unlike TVM's FoldConstant it leaves `dequantize` and `broadcast_to`, whose results would take more flash.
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
    if name in ELEMENTWISE and all(isinstance(operand, ir.GenericConst) for operand in tensor_operands(call)):
        return constant(evaluate_elementwise(call, [operand.value.numpy() for operand in tensor_operands(call)]))
    return None
