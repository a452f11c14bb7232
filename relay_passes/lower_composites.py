"""Replaces each composite function by its chosen kernel."""

from collections.abc import Callable

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import Graph, constant, rewrite, tensor_shape, with_main
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.layer import Layer, with_layer
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of, with_root_block
from tvm_tiny.schedules.operator import Operator

from .attach_intrinsics import AttachIntrinsics
from .choose_kernels import chosen_position


@graph_pass()
class LowerComposites:
    """Calls the kernel's scheduled TIR with its packed constants."""

    def __init__(self, core: Core) -> None:
        self.core = core

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return lower_composites(module, self.core)


def lower_composites(
    module: ir.IRModule, core: Core, is_wanted: Callable[[Operator], bool] | None = None
) -> ir.IRModule:
    builder = relax.BlockBuilder(module.clone())
    functions = {name: f for name, f in composites(module) if is_wanted is None or is_wanted(operator_of(f))}

    def lower(graph: Graph, variable: ir.Var) -> ir.Expr | None:
        call = graph.bindings[variable]
        if not (isinstance(call, ir.Call) and call.op in functions):
            return None
        composite, symbol = functions[call.op], call.op.name_hint
        operator = operator_of(composite)
        candidate = list(operator.candidates(core))[chosen_position(composite, core)]
        kernel, cost = candidate.build(), Cost.of(candidate.cost, core)
        layer = Layer(
            variable.name,
            candidate.name,
            False,
            cost.instructions,
            candidate.weight_format,
            kernel.in_place,
            kernel.lead,
            symbol,
            operator.kind,
            cost.cycles,
        )
        function = with_layer(with_root_block(kernel.function).without_attr("global_symbol"), layer)
        *inputs, output = function.params
        values = [*call.args, *map(constant, kernel.constants)]
        arguments = [relax.op.reshape(value, shape_of(buffer)) for value, buffer in zip(values, inputs, strict=True)]
        result_type = relax.TensorType(shape_of(output), dtype_of(output))
        result = relax.call_tir(builder.add_func(function, f"{symbol}_kernel"), arguments, result_type)
        return relax.op.reshape(result, tensor_shape(variable))

    main = rewrite(module["main"], lower)
    return AttachIntrinsics()(relax.transform.DeadCodeElimination()(with_main(builder.get(), main)))
