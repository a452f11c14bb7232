"""Rows times one value each: x * mask[..., None]."""

import math

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import trace_layout
from tvm_tiny.schedules.elementwise.mask_rows import MaskRows

from .match import Match
from .operands import either_order, row_count, stored_mask, without_broadcast


def match_mask_rows(graph: Graph, result: ir.Var) -> Match | None:
    """Declines a mask that varies along the last axis, or that is broadcast along a leading one."""
    found = masked_rows(graph, result)
    if found is None:
        return None
    data, values, rows = found
    stored, mask = stored_mask(graph, values)
    width = math.prod(tensor_shape(result)) // rows
    return Match(
        (data,),
        lambda inputs, output: MaskRows(rows, width, mask, inputs[0], output),
        extras=(stored,),
        keeps_quantisation=_is_given(graph, values),
    )


def masked_rows(graph: Graph, product: ir.Expr) -> tuple[ir.Expr, ir.Expr, int] | None:
    """The data, the mask and the number of rows."""
    shape = tensor_shape(product)
    for data, other in either_order(graph.producer(product, "multiply")):
        mask = without_broadcast(graph, other)
        rows = row_count(mask, shape)
        if rows and rows < math.prod(shape) == math.prod(tensor_shape(data)):
            return data, mask, rows
    return None


def _is_given(graph: Graph, mask: ir.Expr) -> bool:
    """Whether it is an input or a cast, as padding masks are. A computed gate may shrink the rows' range a lot."""
    source = trace_layout(graph, mask)[0]
    return any(map(source.same_as, graph.function.params)) or graph.producer(source, "astype") is not None
