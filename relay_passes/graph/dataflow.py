"""A Relax function as a graph that passes can query and rewrite.

A variable's name is that of the source node that it came from. Rewrites keep it, so it reaches reports and errors.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from tvm import ir, relax, runtime

RESHAPES = frozenset({"reshape", "squeeze", "expand_dims", "flatten"})


class Node:
    """The call of an operator. Unlike TVM's expressions, which refuse to be tested for truth, it is true."""

    def __init__(self, call: ir.Call) -> None:
        self.call, self.args, self.attrs, self.ty = call, list(call.args), call.attrs, call.ty


class Graph:
    """A read-only view of a function with one straight run of bindings."""

    def __init__(self, function: relax.Function) -> None:
        self.function = function
        self.result = function.body.body
        self.bindings: dict[ir.Var, ir.Expr] = {
            b.var: b.value for block in function.body.blocks for b in block.bindings
        }
        self._positions = {variable: position for position, variable in enumerate(self.bindings)}
        self._users: dict[ir.Var, list[ir.Var]] = defaultdict(list)
        for variable, value in self.bindings.items():
            for used in dict.fromkeys(variables_in(value)):
                self._users[used].append(variable)

    def producer(self, value: ir.Expr, *operators: str) -> Node | None:
        """The call that computes the value, if its operator is one of these: `graph.producer(x, "nn.softmax")`."""
        call = self.bindings.get(value)
        return Node(call) if operator_name(call) in operators else None

    def position(self, variable: ir.Var) -> int:
        """Parameters come before the first binding."""
        return self._positions.get(variable, -1)

    def users(self, variable: ir.Var) -> list[ir.Var]:
        return self._users.get(variable, [])


def operator_name(expression: ir.Expr | Node | None) -> str:
    """Such as "matmul" or "nn.relu"; empty for anything but the call of an operator."""
    call: Any = expression.call if isinstance(expression, Node) else expression
    return call.op.name.removeprefix("relax.") if isinstance(call, ir.Call) and isinstance(call.op, ir.Op) else ""


def operands(expression: ir.Expr) -> list[ir.Expr]:
    if isinstance(expression, ir.Call):
        return list(expression.args)
    if isinstance(expression, ir.Tuple):
        return list(expression.fields)
    return [expression.tuple_value] if isinstance(expression, ir.TupleGetItem) else []


def with_operands(expression: ir.Expr, new: Iterable[ir.Expr]) -> ir.Expr:
    """The same operation on other operands, with its type yet to be inferred."""
    if isinstance(expression, ir.Call):
        return ir.Call(expression.op, list(new), expression.attrs, expression.ty_args)
    if isinstance(expression, ir.Tuple):
        return ir.Tuple(list(new))
    return ir.TupleGetItem(next(iter(new)), expression.index) if isinstance(expression, ir.TupleGetItem) else expression


def substitute(expression: ir.Expr, replacements: dict[ir.Expr, ir.Expr]) -> ir.Expr:
    if expression in replacements:
        return replacements[expression]
    old = operands(expression)
    new = [substitute(operand, replacements) for operand in old]
    return expression if all(a.same_as(b) for a, b in zip(old, new, strict=True)) else with_operands(expression, new)


def variables_in(expression: ir.Expr) -> Iterator[ir.Var]:
    if isinstance(expression, ir.Var):
        yield expression
    for operand in operands(expression):
        yield from variables_in(operand)


def tensor_shape(value: ir.Expr) -> tuple[int, ...]:
    return tuple(int(extent) for extent in value.ty.shape.values)


def has_fixed_shape(kind: ir.Type) -> bool:
    if isinstance(kind, ir.TupleType):
        return all(map(has_fixed_shape, kind.fields))
    if not isinstance(kind, relax.TensorType):
        return True  # shapes and scalars that operators take
    return isinstance(kind.shape, relax.ShapeExpr) and all(isinstance(n, ir.prim.IntImm) for n in kind.shape.values)


def is_tensor(value: ir.Expr, dtype: str) -> bool:
    return isinstance(value.ty, relax.TensorType) and str(value.ty.dtype) == dtype


def literal(value: ir.Expr) -> np.ndarray | None:
    """The array, if the value is a constant as it stands."""
    return value.value.numpy() if isinstance(value, ir.GenericConst) else None


def constant(array: np.ndarray | np.generic) -> ir.Expr:
    """Made from a tensor, since `relax.const` copies an array twice and narrows its type unless told."""
    return relax.const(runtime.tensor(np.asarray(array, order="C")), np.asarray(array).dtype.name)


Rule = Callable[[Graph, ir.Var], ir.Expr | None]


def rewrite(function: relax.Function, rule: Rule, names: Mapping[ir.Var, str] = MappingProxyType({})) -> relax.Function:
    """Bind each variable to what the rule returns for it, if anything, and drop what falls out of use.

    The rule sees the graph as it was, and may return nested calls. It must keep the variable's type.
    New bindings take the variable's name, unless `names` has another for it.
    """
    graph = Graph(function)
    changes = {variable: new for variable in graph.bindings if (new := rule(graph, variable)) is not None}
    if not changes:
        return function
    builder = FunctionBuilder()
    for variable, value in graph.bindings.items():
        builder.bind(variable, changes.get(variable, value), names.get(variable))
    return builder.finish(function.params, graph.result, function.attrs)


def rewrite_repeatedly(function: relax.Function, rule: Rule) -> relax.Function:
    while not (rewritten := rewrite(function, rule)).same_as(function):
        function = rewritten
    return function


class FunctionBuilder:
    """Builds one dataflow block with no aliases, no bound constants and nothing unused."""

    def __init__(self) -> None:
        self._normaliser = relax.BlockBuilder()
        self._bindings: dict[ir.Var, ir.Expr] = {}
        self._replaced: dict[ir.Expr, ir.Expr] = {}

    def bind(self, variable: ir.Var, value: ir.Expr, name: str | None = None) -> None:
        """From here on, `variable` stands for the value."""
        self._replaced[variable] = self.emit(value, name or variable.name)

    def emit(self, expression: ir.Expr, name: str) -> ir.Expr:
        """A variable, constant or tuple for the expression, with a binding for each call in it."""
        if expression in self._replaced:
            return self._replaced[expression]
        if not isinstance(expression, ir.Call | ir.Tuple | ir.TupleGetItem) or ir.is_prim_expr(expression):
            return expression
        parts = [self.emit(operand, name) for operand in operands(expression)]
        if isinstance(expression, ir.TupleGetItem) and isinstance(parts[0], ir.Tuple):
            return parts[0].fields[expression.index]
        value = self._normaliser.normalize(with_operands(expression, parts))
        if isinstance(value, ir.Call | ir.TupleGetItem):
            variable = relax.DataflowVar(name, value.ty)
            self._bindings[variable], value = value, variable
        self._replaced[expression] = value  # so that a call which a rule uses twice is bound once
        return value

    def finish(
        self, parameters: Iterable[ir.Var], result: ir.Expr, attrs: ir.DictAttrs | None = None
    ) -> relax.Function:
        value = self.emit(result, "output")
        output = ir.Var(value.name if isinstance(value, ir.Var) else "output", value.ty)
        kept, needed = [relax.VarBinding(output, value)], set(variables_in(value))
        for variable, bound in reversed(self._bindings.items()):
            if variable in needed:
                kept.append(relax.VarBinding(variable, bound))
                needed.update(variables_in(bound))
        body = self._normaliser.normalize(relax.SeqExpr([relax.DataflowBlock(kept[::-1])], output))
        return relax.Function(list(parameters), body, value.ty, True, attrs)


def with_main(module: ir.IRModule, function: relax.Function) -> ir.IRModule:
    """A copy of the module with another main function."""
    result = module.clone()
    result[result.get_global_var("main")] = function
    return result
