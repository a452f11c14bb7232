"""Composite functions: a layer's float definition, which stock TVM can run, with its integer operator attached."""

from collections.abc import Iterator

from tvm import ir, relax

from tvm_tiny.schedules.operator import Operator

from .attributes import decode, encode

_OPERATOR, _CHOICE = "tvm_tiny.operator", "tvm_tiny.candidate"


def as_composite(function: relax.Function, operator: Operator) -> relax.Function:
    return function.with_attr("Composite", f"tvm_tiny.{type(operator).__name__}").with_attr(_OPERATOR, encode(operator))


def composites(module: ir.IRModule) -> Iterator[tuple[ir.GlobalVar, relax.Function]]:
    """Sorted by name."""
    return ((name, function) for name, function in module.functions_items() if _OPERATOR in function.attrs)


def operator_of(function: relax.Function) -> Operator:
    return decode(function.attrs[_OPERATOR])


def with_choice(function: relax.Function, candidate: int) -> relax.Function:
    return function.with_attr(_CHOICE, candidate)


def choice_of(function: relax.Function) -> int:
    """The position of the chosen kernel among the operator's candidates."""
    return int(function.attrs[_CHOICE])
