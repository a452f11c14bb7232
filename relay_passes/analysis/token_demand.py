"""Proves which elements of each tensor can reach the outputs, given how many tokens the masks show.

A tensor's demand is a flat array: an element matters only if its entry is less than that number. So 0 means always.
Whatever is not understood demands all of its inputs.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name, tensor_shape, variables_in
from tvm_tiny.relay_passes.graph.evaluation import ELEMENTWISE, layout_step
from tvm_tiny.schedules.attention.mask import mask_views
from tvm_tiny.schedules.attention.operator import Attention
from tvm_tiny.schedules.attention.view import View
from tvm_tiny.schedules.elementwise.rotary import Rotary
from tvm_tiny.schedules.floating.attention import FloatAttention
from tvm_tiny.schedules.length.rows import rows_of, sweep_of
from tvm_tiny.schedules.movement.rearrange import Pick, Rearrange
from tvm_tiny.schedules.operator import Operator

from .padding_masks import Barrier

NEVER = np.iinfo(np.int32).max
_ALWAYS = np.zeros(1, np.int32)  # broadcasts

Demands = dict[ir.Var, np.ndarray]
_Claims = Iterator[tuple[ir.Expr, np.ndarray]]


class TokenDemand:
    def __init__(self, module: ir.IRModule, operators: Mapping[ir.Var, Operator], barriers: Mapping[ir.Var, Barrier]):
        self.module, self.operators, self.barriers = module, operators, barriers

    def trace(self, graph: Graph, of_result: np.ndarray = _ALWAYS) -> Demands:
        """From the result backwards. The masks of barriers are always demanded, since the count reads them."""
        demands = dict.fromkeys(variables_in(graph.result), of_result)
        for variable in reversed(graph.bindings):
            if variable not in demands:
                continue
            barrier = self.barriers.get(variable)
            claims = list(self._claims(graph, variable, demands[variable]))
            for operand, demand in claims + [(mask, _ALWAYS) for mask in (barrier.masks if barrier else ())]:
                if isinstance(operand, ir.Var):
                    demands[operand] = np.minimum(demands.get(operand, NEVER), demand)
        return demands

    def _claims(self, graph: Graph, variable: ir.Var, demand: np.ndarray) -> _Claims:
        value, operator, barrier = graph.bindings[variable], self.operators.get(variable), self.barriers.get(variable)
        if not isinstance(variable.ty, relax.TensorType) or not _size(variable):
            yield from _everything(value)
            return
        demand = np.broadcast_to(demand, _size(variable))
        if isinstance(operator, Attention | FloatAttention):
            claims = _of_attention(operator, list(value.args), demand, hides_keys=barrier is not None)
        elif isinstance(operator, Rearrange | Pick | Rotary):
            body = Graph(self.module[value.op])
            inner = self.trace(body, demand)
            claims = ((x, inner.get(p, _ALWAYS)) for x, p in zip(value.args, body.function.params, strict=True))
        elif operator:
            claims = _of_layer(operator, list(value.args), demand)
        else:
            claims = _of_plain_operator(graph, variable, demand)
        for operand, claim in claims:
            if barrier and barrier.data is not None and operand.same_as(barrier.data):
                tokens = np.tile(np.arange(barrier.window, dtype=np.int32), barrier.batch)
                claim = np.maximum(claim, tokens.repeat(_size(operand) // tokens.size))
            yield operand, claim


def demand_by_row(operator: Operator, demand: np.ndarray, size: int) -> np.ndarray | None:
    """For each row of a result of that size, or each query. None if the layer cannot stop after some of them."""
    demand = np.broadcast_to(demand, size)
    if isinstance(operator, Attention | FloatAttention):
        return demand[_places(operator.result, operator.rows, operator.width)].min((0, 2))
    rows, sweep = rows_of(operator), sweep_of(operator)
    return demand.reshape(count, -1).min(1) if (count := rows.count if rows else sweep.size if sweep else 0) else None


def _of_layer(operator: Operator, arguments: list[ir.Expr], demand: np.ndarray) -> _Claims:
    by_row, rows, sweep = demand_by_row(operator, demand, demand.size), rows_of(operator), sweep_of(operator)
    for position, argument in enumerate(arguments):
        if by_row is None or (rows and position >= rows.streamed):
            yield argument, _ALWAYS
        elif sweep and position == 0:
            from_here_on = np.minimum.accumulate(by_row[::-1])[::-1]
            first_reader = np.maximum(np.arange(sweep.size) - sweep.after, 0)
            yield argument, from_here_on[first_reader].repeat(_size(argument) // sweep.size)
        else:
            yield argument, by_row.repeat(_size(argument) // len(by_row))


def _of_attention(
    attention: Attention | FloatAttention, arguments: list[ir.Expr], demand: np.ndarray, *, hides_keys: bool
) -> _Claims:
    by_query = demand_by_row(attention, demand, demand.size)
    assert by_query is not None
    by_key = np.arange(attention.keys, dtype=np.int32) * hides_keys
    shapes = ((by_query, attention.depth), (by_key, attention.depth), (by_key, attention.width))
    for view, (by_row, width) in zip(attention.views, shapes, strict=True):
        if isinstance(view.source, int):
            source = arguments[view.source]
            yield source, _scattered(source, _places(view, len(by_row), width), by_row[:, None])
    mask = attention.mask if isinstance(attention, FloatAttention) else attention.softmax.mask
    for view in mask_views(mask):
        if isinstance(view.source, int):
            yield arguments[view.source], _ALWAYS


def _of_plain_operator(graph: Graph, variable: ir.Var, demand: np.ndarray) -> _Claims:
    value, shaped = graph.bindings[variable], demand.reshape(tensor_shape(variable))
    name = operator_name(value)
    if isinstance(value, ir.Var):
        yield value, demand
    elif step := layout_step(graph, variable):
        yield step[0], _scattered(step[0], step[1](_numbered(step[0])), shaped)
    elif name == "concat" and isinstance(value.args[0], ir.Tuple):
        parts, axis = list(value.args[0].fields), value.attrs.axis
        ends = np.cumsum([tensor_shape(part)[axis] for part in parts])
        yield from zip(parts, (piece.reshape(-1) for piece in np.split(shaped, ends[:-1], axis)), strict=True)
    # Integer arithmetic could trap on what the skipped rows hold.
    elif name in ELEMENTWISE and (name == "quantize" or str(variable.ty.dtype).startswith("float")):
        for position, operand in enumerate(value.args):
            if isinstance(operand, ir.Var):
                is_parameter = position > 0 and name in ("quantize", "dequantize", "clip")
                yield operand, _ALWAYS if is_parameter else _scattered(operand, _numbered(operand), shaped)
    else:
        yield from _everything(value)


def _everything(value: ir.Expr) -> _Claims:
    return ((operand, _ALWAYS) for operand in variables_in(value))


def _size(tensor: ir.Expr) -> int:
    return math.prod(tensor_shape(tensor))


def _numbered(tensor: ir.Expr) -> np.ndarray:
    return np.arange(_size(tensor), dtype=np.int32).reshape(tensor_shape(tensor))


def _places(view: View, rows: int, columns: int) -> np.ndarray:
    """[heads, rows, columns]"""
    return (
        view.starts[:, None, None]
        + np.arange(rows)[:, None] * view.row_stride
        + np.arange(columns) * view.column_stride
    )


def _scattered(tensor: ir.Expr, places: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """The tensor's demand, if each of these places is read with that demand. The two broadcast."""
    result = np.full(_size(tensor), NEVER, np.int32)
    np.minimum.at(result, *(array.reshape(-1) for array in np.broadcast_arrays(places, demand)))
    return result
