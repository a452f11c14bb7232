"""Puts a function that others built into the form that our passes read."""

import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, with_main
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass


@graph_pass()
class FlattenFunction:
    """Leaves one dataflow block with no aliases, no bound constants and nothing unused."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph, builder = Graph(module["main"]), FunctionBuilder()
        for variable, value in graph.bindings.items():
            builder.bind(variable, value)
        return with_main(module, builder.finish(graph.function.params, graph.result, graph.function.attrs))
