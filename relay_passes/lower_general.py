"""The general path: TVM's own legalisation and fusion for every operator without a tuned kernel."""

import dataclasses

import tvm
from tvm import ir, relax, tirx

from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    FunctionBuilder,
    Graph,
    operands,
    operator_name,
    rewrite,
    substitute,
    tensor_shape,
    variables_in,
    with_main,
    with_operands,
)
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.evaluation import permutation
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.layer import Layer, is_layer, layer_of, with_layer
from tvm_tiny.schedules.general.schedule import elementwise_inputs, estimate_instructions, schedule_general
from tvm_tiny.schedules.operator import Kind

from .legalise_operators import legalise_operators

_KINDS: dict[str, Kind] = {"quantize": "conversion", "dequantize": "conversion", "permute_dims": "copy"}
_OPAQUE = 8  # TVM's OpPatternKind for a function that nothing may be fused with


@graph_pass()
class LowerGeneral:
    """Leaves only calls of TIR functions, each marked with its layer, and reshapes, which cost nothing."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        module = _legalise(with_main(module, rewrite(module["main"], _transpose_to_reshape)))
        module = relax.transform.AnnotateTIROpPattern()(module)
        for name, function in module.functions_items():
            if isinstance(function, tirx.PrimFunc) and not _is_general(function):
                module[name] = function.with_attr("op_pattern", _OPAQUE)
        module = relax.transform.FuseOps(fuse_opt_level=2)(module)
        fused = {
            name.name_hint: _merge_layers(module, f) for name, f in module.functions_items() if "Primitive" in f.attrs
        }
        module = relax.transform.FuseTIR()(module)
        for name, function in module.functions_items():
            if isinstance(function, tirx.PrimFunc) and (name.name_hint in fused or _is_general(function)):
                layer = fused.get(name.name_hint) or layer_of(function)
                scheduled = schedule_general(function)
                cost, in_place = estimate_instructions(scheduled), elementwise_inputs(scheduled)
                module[name] = with_layer(scheduled, dataclasses.replace(layer, cost=cost, in_place=in_place))
        return module


def _is_general(function: tirx.PrimFunc) -> bool:
    return is_layer(function) and layer_of(function).general


def _transpose_to_reshape(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """A transpose that moves only axes of length one moves no data."""
    if call := graph.producer(variable, "permute_dims"):
        long_axes = [axis for axis in permutation(call) if tensor_shape(call.args[0])[axis] != 1]
        if long_axes == sorted(long_axes) and all(tensor_shape(variable)):
            return relax.op.reshape(call.args[0], tensor_shape(variable))
    return None


def _legalise(module: ir.IRModule) -> ir.IRModule:
    """One call at a time, so that each function is known by its source node and a failure names it."""
    builder = relax.BlockBuilder(module.clone())

    def legalise(graph: Graph, variable: ir.Var) -> ir.Expr | None:
        call = graph.bindings[variable]
        name = operator_name(call)
        if not name or name in RESHAPES or (name == "call_tir" and is_layer(module[call.args[0]])):
            return None
        kernel = call.args[0].name_hint.rstrip("0123456789") if name == "call_tir" else name.removeprefix("nn.")
        try:
            alone, passed = (module, {}) if name == "call_tir" else _legalise_alone(call)
        except Exception as error:
            raise ModelError(
                f"Node {variable.name!r} ({kernel}) is unsupported: TVM cannot lower it "
                f"({str(error).strip().splitlines()[-1]}). Replace it in the model."
            ) from error

        def adopt(expression: ir.Expr) -> ir.Expr:
            if isinstance(expression, ir.GlobalVar):
                layer = Layer(variable.name, kernel, True, 0, kind=_KINDS.get(name, "other"))
                return builder.add_func(with_layer(alone[expression], layer), expression.name_hint)
            if expression not in passed and operands(expression):
                return with_operands(expression, [adopt(operand) for operand in operands(expression)])
            return passed.get(expression, expression)

        if name == "call_tir":
            return adopt(call)
        steps = Graph(alone["main"])
        for step, value in steps.bindings.items():
            passed[step] = adopt(value)
        return adopt(steps.result)

    main = rewrite(module["main"], legalise)
    return relax.transform.DeadCodeElimination()(with_main(builder.get(), main))


def _legalise_alone(call: ir.Call) -> tuple[ir.IRModule, dict[ir.Expr, ir.Expr]]:
    """A module that holds only the legalised call, and the argument for each of its parameters."""
    parameters = {variable: ir.Var("x", variable.ty) for variable in variables_in(call)}
    function = FunctionBuilder().finish(parameters.values(), substitute(call, dict(parameters)))
    alone = legalise_operators()(ir.IRModule({"main": function.with_attr("global_symbol", "main")}))
    arguments = dict(zip(alone["main"].params, parameters, strict=True))
    return alone, arguments


def _merge_layers(module: ir.IRModule, fused: relax.Function) -> Layer:
    calls = [value for value in Graph(fused).bindings.values() if operator_name(value) == "call_tir"]
    layers = [layer_of(module[call.args[0]]) for call in calls]
    names = dict.fromkeys(layer.name for layer in layers)
    kernels, kinds = dict.fromkeys(layer.kernel for layer in layers), {layer.kind for layer in layers}
    kind: Kind = "other" if "other" in kinds else "conversion" if "conversion" in kinds else "copy"
    return Layer(", ".join(names), " + ".join(kernels), True, 0, kind=kind)
