"""Keeps the sums of an FP16 model in float32."""

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, operator_name, rewrite, with_main, with_operands
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass

_SUMMING = {"cumsum", "matmul", "mean", "prod", "std", "sum", "variance"}


@graph_pass()
class AccumulateHalvesInFloat:
    """TVM would round after every term of a float16 sum. Tensors between layers stay float16."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(module["main"], _widen))


def _widen(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if not (is_tensor(variable, "float16") and (name in _SUMMING or name.startswith("nn."))):
        return None
    if getattr(call.attrs, "out_dtype", None) == "float16":  # the model asks for it
        return None
    wide = [relax.op.astype(x, "float32") if is_tensor(x, "float16") else x for x in call.args]
    return relax.op.astype(with_operands(call, wide), "float16")
