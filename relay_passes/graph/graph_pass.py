"""Makes a rewrite of `main` into a TVM pass that is safe on any module."""

import warnings
from collections.abc import Callable
from typing import Any

import tvm
from tvm import ir, relax

from .dataflow import has_fixed_shape, operands

_Transform = Callable[[ir.IRModule], ir.IRModule]


def graph_pass(opt_level: int = 0) -> Callable[[Any], Any]:
    """Decorates a class whose `transform_module` expects `main` to be one straight run of fixed shapes.

    The pass gives it each entry function in turn under that name. It leaves any other kind of function as it is,
    with a warning. Level 0 is for passes that tuned kernels depend on.
    """

    def decorate(rewriter: Any) -> Any:
        on_main, name = rewriter.transform_module, f"tvm_tiny.{rewriter.__name__}"

        def transform_module(self: Any, module: ir.IRModule, context: tvm.transform.PassContext) -> ir.IRModule:
            return _on_each_entry(module, lambda view: on_main(self, view, context))

        rewriter.transform_module = transform_module
        return tvm.transform.module_pass(rewriter, opt_level=opt_level, name=name)

    return decorate


def is_straight(function: relax.Function) -> bool:
    """Whether it has no branch, side effect or inner function, and every shape is known."""
    bindings = [binding for block in function.body.blocks for binding in block.bindings]
    return (
        bool(function.is_pure)
        and all(has_fixed_shape(variable.ty) for variable in [*function.params, *(b.var for b in bindings)])
        and all(isinstance(b, relax.VarBinding) and _is_plain(b.value) for b in bindings)
    )


def _is_plain(value: ir.Expr) -> bool:
    return isinstance(value, ir.Call | ir.Var | ir.GenericConst | relax.ShapeExpr) or bool(operands(value))


def _on_each_entry(module: ir.IRModule, transform: _Transform) -> ir.IRModule:
    entries = _entries(module)
    for entry in entries:
        if not is_straight(module[entry]):
            warnings.warn(
                f"tvm_tiny's passes leave the function {entry.name_hint!r} as it is, since it has control flow, side "
                "effects or open shapes. Bind its symbolic sizes, or move its layers to a function of their own.",
                stacklevel=1,
            )
        elif [name.name_hint for name in entries] == ["main"]:
            module = transform(module)
        else:
            module = _as_main(module, entry, entries, transform)
    return module


def _entries(module: ir.IRModule) -> list[ir.GlobalVar]:
    """The Relax functions that are neither fused layers nor called by another."""
    functions = {
        name: function
        for name, function in module.functions_items()
        if isinstance(function, relax.Function) and not {"Composite", "Primitive"} & set(function.attrs.keys())
    }
    if len(functions) == 1:
        return list(functions)
    called = {name for function in functions.values() for name in relax.analysis.all_global_vars(function)}
    return [name for name in functions if name not in called]


def _as_main(
    module: ir.IRModule, entry: ir.GlobalVar, entries: list[ir.GlobalVar], transform: _Transform
) -> ir.IRModule:
    others = {name: f for name, f in module.functions_items() if name not in entries and name.name_hint != "main"}
    view = transform(ir.IRModule({**others, "main": module[entry].with_attr("global_symbol", "main")}))
    main = view["main"].without_attr("global_symbol")
    result = module.clone()
    for name, function in view.functions_items():
        if name.name_hint != "main":
            result[name] = function
    is_public = "global_symbol" in module[entry].attrs
    result[entry] = main.with_attr("global_symbol", entry.name_hint) if is_public else main
    return relax.transform.DeadCodeElimination([name.name_hint for name in entries])(result)
