"""Fuses an addition into the dense layer or convolution that computes one of its operands."""

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.composite import call_composite, called_operators, inline_composite
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, rewrite, with_main
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.elementwise.add import Add
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.dense import Dense
from tvm_tiny.schedules.linear.residual import Residual
from tvm_tiny.schedules.tflite.rescaled_add import RescaledAdd


@graph_pass(opt_level=1)
class FuseResidualAdds:
    """Takes the operand that is computed last, so that nothing lives longer for it.

    It declines an addition that broadcasts, and a producer whose result something else reads.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        builder, graph = relax.BlockBuilder(module.clone()), Graph(module["main"])
        operators = called_operators(module, graph)
        calls, names = {}, {}
        for variable, add in operators.items():
            call = graph.bindings[variable]
            if not isinstance(add, Add | RescaledAdd) or add.pairing.rows > 1:
                continue
            residual, product = sorted(call.args, key=graph.position)
            producer = operators.get(product)
            if (
                not isinstance(producer, Dense | Convolution)
                or len(graph.users(product)) > 1
                or residual.same_as(product)
            ):
                continue
            inner, body = graph.bindings[product], FunctionBuilder()
            parameters = [ir.Var("x", inner.args[0].ty), ir.Var("residual", residual.ty)]
            operands = {product: inline_composite(body, module[inner.op], parameters[:1]), residual: parameters[1]}
            result = inline_composite(body, module[call.op], [operands[operand] for operand in call.args])
            fused = Residual(producer, add, residual_first=call.args[0].same_as(residual))
            function = body.finish(parameters, result)
            calls[variable] = call_composite(builder, function, fused, inner.op.name_hint, [inner.args[0], residual])
            names[variable] = f"{product.name}, {variable.name}"
        main = rewrite(module["main"], lambda _, variable: calls.get(variable), names)
        return relax.transform.DeadCodeElimination()(with_main(builder.get(), main))
