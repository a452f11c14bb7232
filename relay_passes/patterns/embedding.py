"""Rows of a table, picked by ids that are known only at run time."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, literal, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import real_constant, scalar_constant
from tvm_tiny.relay_passes.graph.quantised import quantised_constant
from tvm_tiny.schedules.embedding.operator import Embedding
from tvm_tiny.schedules.embedding.packed import CodebookEmbedding, scaled_embedding
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.formats.codebook.codebooks import Codebooks
from tvm_tiny.schedules.kernel.sizes import saves_a_quarter
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of
from tvm_tiny.schedules.operator import Operator

from .float_weights import float_embedding
from .match import Match, Weight


def match_embedding(graph: Graph, result: ir.Var) -> Match | None:
    """A table that is quantised as the result is. Calibration so covers all its rows, not only the samples' own.

    It gives a table that is tied to an output layer a scale a row, and so the same integers as that layer.
    """
    found, axis = look_up(graph, result), table_axis(graph, result)
    if found is None or axis is None:
        return None
    table, ids, operator = found

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Embedding | None:
        return operator if inputs[0] == output and real_constant(graph, table) is None else None

    weights = (Weight(table, axis),) if is_tied(graph, table, operator.entries) else ()
    return Match((table,), build, (ids,), weights, keeps_quantisation=True)


def match_requantised_embedding(graph: Graph, result: ir.Var) -> Match | None:
    """A constant table: packed if that saves a quarter, and else given the result's quantisation at compile time."""
    found = look_up(graph, result)
    if found is None or (values := real_constant(graph, found[0])) is None:
        return None
    table, ids, operator = found
    return Match(
        (),
        lambda _, output: _smallest_form(graph, table, values, operator, output),
        (ids,),
        build_float=lambda: float_embedding(graph, table, operator),
    )


def _smallest_form(
    graph: Graph, table: ir.Expr, values: np.ndarray, lookup: Embedding, output: Quantisation
) -> Operator:
    shape = lookup.entries, lookup.width
    rounded = output.quantise(values).reshape(shape)
    forms: list[tuple[float, Operator]] = []
    if Codebooks.find(rounded[:: max(lookup.entries // 16, 1)]) and (codebooks := Codebooks.find(rounded)):
        forms.append((codebooks.nbytes, CodebookEmbedding(lookup, codebooks)))
    if (stored := quantised_constant(graph, table)) and (
        scaled := scaled_embedding(lookup, stored.integers.reshape(shape), stored.scales.reshape(shape), output)
    ):
        forms.append((scaled.nbytes, scaled))
    nbytes, smallest = min(forms, key=lambda form: form[0], default=(math.inf, lookup))
    return smallest if saves_a_quarter(nbytes, rounded.size) else dataclasses.replace(lookup, table=rounded)


def is_tied(graph: Graph, table: ir.Expr, entries: int) -> bool:
    """Whether the table is a plain constant, and some product is with its transpose."""
    width = math.prod(tensor_shape(table)) // entries
    for variable in graph.bindings:
        product = graph.producer(variable, "matmul")
        if product and tensor_shape(product.args[1])[-2:] == (width, entries):
            rows, weights = literal(table), literal(product.args[1])
            if rows is not None and weights is not None and np.array_equal(weights.T.ravel(), rows.ravel()):
                return True
    return False


def table_axis(graph: Graph, result: ir.Var) -> int | None:
    """The axis that the ids pick from, if this is a look-up. Declines an axis that is not the table's first."""
    call = graph.producer(result, "take")
    if call is None or call.attrs.axis is None or call.attrs.mode != "fast":
        return None
    table, indices = call.args
    shape = tensor_shape(table)
    axis = call.attrs.axis % len(shape)
    is_run_time = literal(indices) is None and (is_tensor(indices, "int32") or is_tensor(indices, "int64"))
    return axis if is_run_time and math.prod(shape[:axis]) == 1 and shape[axis] else None


def look_up(graph: Graph, result: ir.Var) -> tuple[ir.Expr, ir.Expr, Embedding] | None:
    """The table, the ids and the operator."""
    if (axis := table_axis(graph, result)) is None:
        return None
    table, indices = graph.bindings[result].args
    shape = tensor_shape(table)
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
