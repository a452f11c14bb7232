"""A user's own Relax module as a source model."""

from collections.abc import Mapping, Sequence

from tvm import ir, relax, tirx

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.attach_intrinsics import is_twin
from tvm_tiny.relay_passes.graph.composite import composites
from tvm_tiny.relay_passes.graph.dataflow import (
    FunctionBuilder,
    Graph,
    has_fixed_shape,
    is_tensor,
    operands,
    operator_name,
    with_main,
)
from tvm_tiny.schedules.kernel.microkernel import called_microkernel
from tvm_tiny.schedules.kernel.tir_traversal import calls_to

from . import tolerances


def import_relax(source: ir.IRModule, shapes: Mapping[str, Sequence[int]]) -> ir.IRModule:
    """`main` as one dataflow block of fixed shapes, with its parameters bound and its other Relax functions inlined."""
    functions = {name.name_hint: function for name, function in source.functions_items()}
    main = functions.pop("main", None)
    if not isinstance(main, relax.Function):
        raise InputError("The IRModule has no Relax function named 'main'. Give its entry function that name.")
    _check_microkernels(source)
    if "params" in main.attrs:
        weights = list(main.attrs["params"])
        main = main.bind_params(dict(zip(list(main.params)[len(main.params) - len(weights) :], weights, strict=True)))
    main = main.bind_symbolic_vars(_symbolic_sizes(main, shapes))
    module = with_main(source, main)
    for name, function in functions.items():
        module[module.get_global_var(name)] = function.without_attr("global_symbol")
    for name, function in composites(source):  # fused already: a symbol keeps it from being inlined
        module[name] = function.with_attr("global_symbol", name.name_hint)
    passes = [
        relax.transform.InlinePrivateFunctions(),
        relax.transform.CanonicalizeBindings(),
        relax.transform.DeadCodeElimination(),
    ]
    module = ir.transform.Sequential(passes)(module)
    for name, function in composites(module):
        module[name] = function.without_attr("global_symbol")

    graph, builder = Graph(module["main"]), FunctionBuilder()
    for variable, value in graph.bindings.items():
        if not (operands(value) or isinstance(value, ir.Var | ir.GenericConst)) or not has_fixed_shape(variable.ty):
            raise InputError(
                f"Variable {variable.name!r} is unsupported: it needs control flow, or its shape depends on the data. "
                "Give a straight run of operators on tensors of fixed shape."
            )
        builder.bind(variable, value)
    return with_main(module, builder.finish(graph.function.params, graph.result).with_attr("global_symbol", "main"))


def _check_microkernels(module: ir.IRModule) -> None:
    """The first release kept them in the process, so the C of a module that it lowered and saved could not link."""
    functions = {name.name_hint: f for name, f in module.functions_items() if isinstance(f, tirx.PrimFunc)}
    for call in (call for function in functions.values() for call in calls_to(function.body, "tirx.call_extern")):
        twin = functions.get(call.args[0].value)
        if twin is not None and is_twin(twin) and called_microkernel(call) is None:
            raise InputError(
                f"The module lacks the kernel {call.args[0].value!r}: an earlier tvm_tiny lowered it, and did not "
                "store kernels. Compile its source model, or the module as it was before the stage 'lower'."
            )


def _symbolic_sizes(main: relax.Function, shapes: Mapping[str, Sequence[int]]) -> dict[ir.Var, int]:
    names = [parameter.name for parameter in main.params]
    if unknown := [name for name in shapes if name not in names]:
        raise InputError(f"The model has no input {unknown[0]!r}. Its inputs are: {', '.join(names)}.")
    sizes: dict[ir.Var, int] = {}
    for parameter in sorted(main.params, key=lambda parameter: parameter.name not in shapes):
        if not isinstance(getattr(parameter.ty, "shape", None), relax.ShapeExpr):
            raise InputError(f"Input {parameter.name!r} is not a tensor with a shape. Annotate it with one.")
        axes, given = list(parameter.ty.shape.values), shapes.get(parameter.name)
        for axis, size in zip(axes, given or [1], strict=False):
            if isinstance(axis, ir.Var):
                sizes.setdefault(axis, int(size))
        fixed = [int(axis) if isinstance(axis, ir.prim.IntImm) else sizes.get(axis) for axis in axes]
        if None in fixed or (given is not None and fixed != list(given)):
            raise InputError(f"Input {parameter.name!r} has the shape {axes}. Give sizes that fit it in input_shapes.")
    return sizes


def relax_tolerance(module: ir.IRModule) -> float:
    bindings = Graph(module["main"]).bindings
    if any(operator_name(value) == "quantize" for value in bindings.values()):
        return tolerances.QUANTISED
    return tolerances.HALF_FLOAT if any(is_tensor(variable, "float16") for variable in bindings) else tolerances.FLOAT


def output_names(module: ir.IRModule) -> tuple[str, ...]:
    result = module["main"].ret_ty
    return tuple(f"output{i}" for i in range(len(result.fields))) if isinstance(result, ir.TupleType) else ("output",)
