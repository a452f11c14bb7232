"""Makes layers stop after the last real token, where the graph proves that later ones cannot reach an output."""

import dataclasses
import math
import pickle
from collections import Counter
from collections.abc import Iterable

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.padding_masks import Barrier, find_barrier
from tvm_tiny.relay_passes.analysis.token_demand import NEVER, TokenDemand, demand_by_row
from tvm_tiny.relay_passes.graph.composite import as_composite, call_composite, called_operators
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, constant, tensor_shape, variables_in, with_main
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of
from tvm_tiny.schedules.length.count import CountTokens, HiddenKeys, RowFactors
from tvm_tiny.schedules.length.shortened import Shortened
from tvm_tiny.schedules.operator import Operator


@graph_pass(opt_level=1)
class SkipPadding:
    """One new layer counts the tokens, from the masks, before any other layer runs.

    The rows that are skipped hold whatever the arena held, so this comes after anything that looks inside the model.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph = Graph(module["main"])
        operators = called_operators(module, graph)
        barriers = _usable_barriers(graph, operators)
        if not barriers:
            return module
        window = next(iter(barriers.values())).window
        demands = TokenDemand(module, operators, barriers).trace(graph)
        demanded = {variable: operator for variable, operator in operators.items() if variable in demands}
        by_row = {v: demand_by_row(op, demands[v], math.prod(tensor_shape(v))) for v, op in demanded.items()}
        shortened = {v: rows for v, rows in by_row.items() if rows is not None and _follows_tokens(rows, window)}
        if not shortened:
            return module

        others = module.clone()
        for variable in shortened:
            del others[graph.bindings[variable].op]
        functions, body = relax.BlockBuilder(others), FunctionBuilder()
        early = _ancestors(graph, (mask for barrier in barriers.values() for mask in barrier.masks))
        for variable in sorted(early, key=graph.position):
            body.bind(variable, graph.bindings[variable])
        length = body.emit(_count(functions, window, barriers.values()), "token count")
        for variable, value in graph.bindings.items():
            if variable in shortened:
                operator = Shortened(operators[variable], window, len(rows := shortened[variable]))
                is_first_token = np.all(rows[len(rows) // window :] == NEVER)  # as before a classifier's [CLS]
                tokens = constant(np.ones(1, np.int32)) if is_first_token else length
                function = _taking_length(module[value.op], operator, tokens.ty)
                value = ir.Call(functions.add_func(function, value.op.name_hint), [*value.args, tokens])
            elif variable in barriers and variable not in operators:
                value = _exactly_zero(value, barriers[variable])
            if variable not in early:
                body.bind(variable, value)
        return with_main(functions.get(), body.finish(graph.function.params, graph.result, graph.function.attrs))


def _usable_barriers(graph: Graph, operators: dict[ir.Var, Operator]) -> dict[ir.Var, Barrier]:
    """Those of the commonest window whose masks come from the inputs without a layer between."""
    late = set(operators)
    for variable, value in graph.bindings.items():
        if any(operand in late for operand in variables_in(value)):
            late.add(variable)
    found = {
        variable: barrier
        for variable in graph.bindings
        if variable in late
        and (barrier := find_barrier(graph, variable, operators.get(variable)))
        and barrier.window > 1
        and all(isinstance(mask, ir.Var) and mask not in late for mask in barrier.masks)
    }
    windows = Counter(barrier.window for barrier in found.values())
    return {variable: barrier for variable, barrier in found.items() if barrier.window == windows.most_common(1)[0][0]}


def _follows_tokens(by_row: np.ndarray, window: int) -> bool:
    """Whether the rows are in the order of their tokens, and each is demanded no sooner than its token."""
    each, rest = divmod(len(by_row), window)
    return not rest and bool(np.all(by_row >= np.arange(len(by_row)) // each))


def _ancestors(graph: Graph, values: Iterable[ir.Var]) -> set[ir.Var]:
    found = set(values)
    for variable in reversed(graph.bindings):
        if variable in found:
            found.update(variables_in(graph.bindings[variable]))
    return found & set(graph.bindings)


def _count(functions: relax.BlockBuilder, window: int, barriers: Iterable[Barrier]) -> ir.Call:
    tensors: dict[ir.Expr, int] = {}
    masks: dict[bytes, RowFactors | HiddenKeys] = {}
    for barrier in barriers:
        mask = barrier.describe(lambda tensor: tensors.setdefault(tensor, len(tensors)))
        # Layers usually share a mask, and differ only in their reach. The longest shows the most keys.
        key = pickle.dumps(dataclasses.replace(mask, reach=0) if isinstance(mask, HiddenKeys) else mask)
        if not isinstance(kept := masks.setdefault(key, mask), RowFactors) and getattr(mask, "reach", 0) > kept.reach:
            masks[key] = mask
    inputs = tuple((math.prod(tensor_shape(tensor)), dtype_of(tensor)) for tensor in tensors)
    # The whole window is always a right answer, and so serves as the definition.
    whole = constant(np.array([window], np.int32))
    definition = FunctionBuilder().finish([ir.Var("mask", x.ty) for x in tensors], whole)
    operator = CountTokens(window, inputs, tuple(masks.values()))
    return call_composite(functions, definition, operator, "count_tokens", list(tensors))


def _taking_length(composite: relax.Function, operator: Shortened, kind: ir.Type) -> relax.Function:
    parameters = [*composite.params, ir.Var("length", kind)]
    return as_composite(relax.Function(parameters, composite.body, composite.ret_ty, True, composite.attrs), operator)


def _exactly_zero(product: ir.Expr, barrier: Barrier) -> ir.Expr:
    """A skipped row of floats may hold NaN, which a factor of zero would keep."""
    zero = constant(np.float32(0))
    return relax.op.where(relax.op.equal(barrier.masks[0], zero), zero, product)
