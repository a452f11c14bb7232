"""Rows of a table, picked by ids that are known only at run time."""

import dataclasses
import math

from tvm import ir

from tvm_tiny.relay_passes.evaluation import real_constant, scalar_constant
from tvm_tiny.relay_passes.graph import Graph, is_tensor, literal, tensor_shape
from tvm_tiny.schedules.embedding import Embedding
from tvm_tiny.schedules.tir_traversal import dtype_of

from .float_weights import float_embedding
from .match import Match


def match_embedding(graph: Graph, result: ir.Var) -> Match | None:
    """A table that is quantised as the result is. Calibration so covers all its rows, not only the samples' own."""
    found = _look_up(graph, result)
    if found is None:
        return None
    table, ids, operator = found
    return Match(
        (table,), lambda inputs, output: operator if inputs[0] == output else None, (ids,), keeps_quantisation=True
    )


def match_requantised_embedding(graph: Graph, result: ir.Var) -> Match | None:
    """Any other constant table, which is given the result's quantisation at compile time."""
    found = _look_up(graph, result)
    if found is None or (values := real_constant(graph, found[0])) is None:
        return None
    table, ids, operator = found
    return Match(
        (),
        lambda _, output: dataclasses.replace(operator, table=output.quantise(values)),
        (ids,),
        build_float=lambda: float_embedding(graph, table, operator),
    )


def _look_up(graph: Graph, result: ir.Var) -> tuple[ir.Expr, ir.Expr, Embedding] | None:
    """The table, the ids and the operator. Declines an axis that is not the table's first."""
    call = graph.producer(result, "take")
    if call is None or call.attrs.axis is None or call.attrs.mode != "fast":
        return None
    table, indices = call.args
    shape = tensor_shape(table)
    axis = call.attrs.axis % len(shape)
    is_run_time = literal(indices) is None and (is_tensor(indices, "int32") or is_tensor(indices, "int64"))
    if not is_run_time or math.prod(shape[:axis]) != 1 or not shape[axis]:
        return None
    unwrapped = _before_wrapping(graph, indices, shape[axis])
    ids = indices if unwrapped is None else unwrapped
    width, count = math.prod(shape[axis + 1 :]), math.prod(tensor_shape(ids))
    return table, ids, Embedding(shape[axis], width, count, dtype_of(ids), wraps=unwrapped is not None)


def _before_wrapping(graph: Graph, indices: ir.Expr, entries: int) -> ir.Expr | None:
    """The ids in where(ids < 0, ids + entries, ids)."""
    choice = graph.producer(indices, "where")
    if choice is None:
        return None
    ids = choice.args[2]
    for operand, name, value in ((choice.args[0], "less", 0), (choice.args[1], "add", entries)):
        call = graph.producer(operand, name)
        if not (call and call.args[0].same_as(ids) and scalar_constant(graph, call.args[1]) == value):
            return None
    return ids
