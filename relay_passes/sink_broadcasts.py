"""Does elementwise work before a broadcast rather than after it."""

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    Graph,
    operator_name,
    rewrite_repeatedly,
    substitute,
    tensor_shape,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import ELEMENTWISE, tensor_operands
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass


@graph_pass()
class SinkBroadcasts:
    """A padding mask that is expanded to [queries, keys] and then converted thus stays one row."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite_repeatedly(module["main"], _sink))


def _sink(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    if (name := operator_name(call)) not in ELEMENTWISE or name in ("quantize", "dequantize"):
        return None
    operands = tensor_operands(call)
    sources = {x: broadcast.args[0] for x in operands if (broadcast := graph.producer(x, "broadcast_to"))}
    if not sources:
        return None
    smaller = np.broadcast_shapes(*(tensor_shape(sources.get(x, x)) for x in operands))
    if smaller == tensor_shape(variable):
        return None
    return relax.op.broadcast_to(substitute(call, sources), tensor_shape(variable))
