"""Finds where a model joins its past keys and values to the newest."""

from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, operands, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.evaluation import layout_step

from .position_axis import PositionAxis

_KEEPING = ("quantize", "dequantize", "astype", "split")


@dataclass(frozen=True)
class Join:
    axis: PositionAxis
    window: int | None  # the most positions that it ever holds, if the model drops the oldest


def joined_pasts(graph: Graph, pasts: list[ir.Var]) -> dict[ir.Var, Join]:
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
            join = _join(graph, user, past) if len(parts) == 2 else None
            if join is None:
                raise ModelError(
                    f"Node {user.name!r} does not append one position to the past {past.name!r} and return it. "
                    "Export the model with a cache that grows by concatenation, or without past keys and values."
                )
            joins[user] = join
    return joins


def _join(graph: Graph, joined: ir.Var, past: ir.Var) -> Join | None:
    call, shape = graph.bindings[joined], tensor_shape(joined)
    (old, new), axis = operands(call.args[0]), call.attrs.axis % len(shape) - len(shape)
    if not old.same_as(past) or tensor_shape(new)[axis] != 1:
        return None
    length = shape[axis]
    ages = np.broadcast_to(np.arange(length)[::-1].reshape(-1, *[1] * (-1 - axis)), shape)
    returned = _returned(graph, joined, ages) | _returned(graph, new, np.zeros(tensor_shape(new), int))
    if not returned or returned != set(range(len(returned))):
        return None
    return Join(PositionAxis(axis, 1, length), len(returned) + 1 if 1 < len(returned) < length else None)


def _only_moves(graph: Graph, variable: ir.Var) -> bool:
    return operator_name(graph.bindings[variable]) in (*_KEEPING, "concat") or layout_step(graph, variable) is not None


def _returned(graph: Graph, value: ir.Expr, labels: np.ndarray) -> set[int]:
    """Of the labels of the value's elements, which are not negative, those that reach an output."""
    found: set[int] = set()
    for user in graph.users(value):
        if user.same_as(graph.result):
            found.update(np.unique(labels).tolist())
        elif call := graph.producer(user, "concat"):
            parts = [labels if x.same_as(value) else np.full(tensor_shape(x), -1) for x in operands(call.args[0])]
            found |= _returned(graph, user, np.concatenate(parts, call.attrs.axis))
        elif _only_moves(graph, user):
            step = layout_step(graph, user)
            found |= _returned(graph, user, step[1](labels) if step else labels)
    return found - {-1}
