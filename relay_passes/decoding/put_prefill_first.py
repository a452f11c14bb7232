"""Orders a step so that a prefill is the start of it."""

import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, operands, variables_in, with_main


@tvm.transform.module_pass(opt_level=0, name="tvm_tiny.PutPrefillFirst")
class PutPrefillFirst:
    """Moves what only the logits need, the first output, behind all that the caches need."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph, builder = Graph(module["main"]), FunctionBuilder()
        outputs = graph.bindings.get(graph.result, graph.result)
        while isinstance(outputs, ir.Var):
            outputs = graph.bindings[outputs]
        needed = {used for cache in operands(outputs)[1:] for used in variables_in(cache)}
        for variable, value in reversed(graph.bindings.items()):
            if variable in needed:
                needed.update(variables_in(value))
        for variable in sorted(graph.bindings, key=lambda variable: variable not in needed):
            builder.bind(variable, graph.bindings[variable])
        return with_main(module, builder.finish(graph.function.params, graph.result, graph.function.attrs))
