"""Finds where a model joins its past keys and values to the newest."""

from tvm import ir

from tvm_tiny.relay_passes.errors import ModelError
from tvm_tiny.relay_passes.evaluation import layout_step
from tvm_tiny.relay_passes.graph import Graph, operands, operator_name, tensor_shape

from .position_axis import PositionAxis

_KEEPING = ("quantize", "dequantize", "astype", "split")


def joined_pasts(graph: Graph, pasts: list[ir.Var]) -> dict[ir.Var, PositionAxis]:
    """Each concatenation of a past and one new position. The model must return it, or the new part, as the next past.

    By induction it then holds that new part for every position so far, which is what a cache holds.
    """
    joins, pending = {}, list(pasts)
    while pending:
        past = pending.pop()
        for user in graph.users(past):
            call = graph.producer(user, "concat")
            parts = operands(call.args[0]) if call else []
            if _only_moves(graph, user) and len(parts) < 2:
                pending.append(user)
                continue
            axis = call.attrs.axis % user.ty.ndim - user.ty.ndim if call else 0
            is_join = len(parts) == 2 and parts[0].same_as(past) and tensor_shape(parts[1])[axis] == 1
            if not (is_join and (_is_returned(graph, user) or _is_returned(graph, parts[1]))):
                raise ModelError(
                    f"Node {user.name!r} does not append one position to the past {past.name!r} and return it. "
                    "Export the model with a cache that grows by concatenation, or without past keys and values."
                )
            joins[user] = PositionAxis(axis, 1, tensor_shape(user)[axis])
    return joins


def _only_moves(graph: Graph, variable: ir.Var) -> bool:
    return operator_name(graph.bindings[variable]) in (*_KEEPING, "concat") or layout_step(graph, variable) is not None


def _is_returned(graph: Graph, value: ir.Var) -> bool:
    return any(
        user.same_as(graph.result) or (_only_moves(graph, user) and _is_returned(graph, user))
        for user in graph.users(value)
    )
