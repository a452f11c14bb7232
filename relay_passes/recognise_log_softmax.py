"""Turns a log-softmax that is spelt out in simpler operators into `nn.log_softmax`."""

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, rewrite, with_main
from tvm_tiny.relay_passes.graph.evaluation import reduced_axes
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass


@graph_pass()
class RecogniseLogSoftmax:
    """Finds x - log(sum(exp(x))) along one axis. As spelt, it gives zero for any probability close to one."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(module["main"], _recognise))


def _recognise(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    difference = graph.producer(variable, "subtract")
    logarithm = graph.producer(difference.args[1], "log") if difference else None
    total = graph.producer(logarithm.args[0], "sum") if logarithm else None
    powers = graph.producer(total.args[0], "exp") if total else None
    if not (difference and total and powers and powers.args[0].same_as(difference.args[0])):
        return None
    axes = reduced_axes(total.call)
    return relax.op.nn.log_softmax(powers.args[0], axes[0]) if total.attrs.keepdims and len(axes) == 1 else None
