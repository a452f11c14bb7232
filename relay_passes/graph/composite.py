"""Composite functions: a layer's float definition, which stock TVM can run, with its integer operator attached."""

from collections.abc import Iterator, Sequence

from tvm import ir, relax

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.operator import Operator

from .attributes import decode, encode
from .dataflow import FunctionBuilder, Graph

_OPERATOR = "tvm_tiny.operator"
# A choice is a position, so a release that changes the lists of candidates takes a new name, and chooses again.
_CHOICE = "tvm_tiny.candidate_2"


def as_composite(function: relax.Function, operator: Operator) -> relax.Function:
    return function.with_attr("Composite", f"tvm_tiny.{type(operator).__name__}").with_attr(_OPERATOR, encode(operator))


def composites(module: ir.IRModule) -> Iterator[tuple[ir.GlobalVar, relax.Function]]:
    """Sorted by name."""
    return ((name, function) for name, function in module.functions_items() if _OPERATOR in function.attrs)


def operator_of(function: relax.Function) -> Operator:
    return decode(function.attrs[_OPERATOR])


def called_operators(module: ir.IRModule, graph: Graph) -> dict[ir.Var, Operator]:
    """For each variable that a composite function computes, in order."""
    functions = dict(composites(module))
    return {
        variable: operator_of(functions[call.op])
        for variable, call in graph.bindings.items()
        if isinstance(call, ir.Call) and call.op in functions
    }


def call_composite(
    builder: relax.BlockBuilder, function: relax.Function, operator: Operator, symbol: str, arguments: Sequence[ir.Expr]
) -> ir.Call:
    """Adds the function to the module. The symbol keeps TVM from merging layers that are alike."""
    return ir.Call(
        builder.add_func(as_composite(function, operator).with_attr("tvm_tiny.symbol", symbol), symbol), arguments
    )


def inline_composite(builder: FunctionBuilder, function: relax.Function, arguments: Sequence[ir.Expr]) -> ir.Expr:
    """Copies the function's definition into the builder, and returns its result."""
    body = Graph(function)
    for variable, value in [*zip(function.params, arguments, strict=True), *body.bindings.items()]:
        builder.bind(variable, value)
    return body.result


def with_choice(function: relax.Function, core: Core, candidate: int) -> relax.Function:
    return function.with_attr(f"{_CHOICE}.{core.name}", candidate)


def choice_of(function: relax.Function, core: Core) -> int | None:
    """The position of the chosen kernel among the operator's candidates for that core."""
    key = f"{_CHOICE}.{core.name}"
    return int(function.attrs[key]) if key in function.attrs else None
