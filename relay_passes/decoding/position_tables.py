"""Constants that differ from one position to the next, as tables that a step looks up."""

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, constant, literal
from tvm_tiny.relay_passes.graph.evaluation import trace_layout
from tvm_tiny.relay_passes.graph.quantised import dequantize, int8_quantisation

from .position_axis import PositionAxis


def row_for_position(table: np.ndarray, position: ir.Var) -> ir.Expr:
    """For a table [positions, ...]."""
    if np.all(table == table[:1]):
        return constant(table[0])
    return _row(constant(table.reshape(len(table), -1)), position, table.shape[1:])


def constant_for_position(
    graph: Graph, value: ir.Expr, array: np.ndarray, axis: PositionAxis, position: ir.Var, context: int
) -> ir.Expr:
    """`array` is the value's elements. A table that the model quantises stays so."""
    source, arrange = trace_layout(graph, value)
    call = graph.producer(source, "dequantize")
    stored = literal(call.args[0]) if call else None
    if call and stored is not None and (quantisation := int8_quantisation(call)):
        return dequantize(row_for_position(axis.by_position(arrange(stored))[:context], position), quantisation)
    return row_for_position(axis.by_position(array)[:context], position)


def _row(table: ir.Expr, position: ir.Var, shape: tuple[int, ...]) -> ir.Expr:
    return relax.op.reshape(relax.op.take(table, position, 0, "fast"), shape)
