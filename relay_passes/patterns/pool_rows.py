"""A sum or mean over neighbouring axes, with or without a mask."""

import math
from collections.abc import Sequence

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import RESHAPES, Graph, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import reduced_axes, scalar_constant
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.pooling.rows import MAX_ROWS, PoolMaskedRows, PoolRows

from .mask_rows import masked_rows
from .match import Match
from .operands import either_order, padded_shape, row_count, stored_mask, without_broadcast, without_factor


def match_pool_rows(graph: Graph, result: ir.Var) -> Match | None:
    """Takes sum(x) or mean(x), perhaps times a positive constant. Declines axes with others between them."""
    reduction = _reduction(graph, result)
    if reduction is None:
        return None
    data, sizes, gain = reduction
    return Match((data,), lambda inputs, output: PoolRows(*sizes, gain, inputs[0], output))


def match_pool_masked_rows(graph: Graph, result: ir.Var) -> Match | None:
    """The same of x * mask, perhaps divided by one run-time value for each item of the batch."""
    quotient = graph.producer(result, "divide")
    if quotient and scalar_constant(graph, quotient.args[1]) is not None:
        quotient = None
    pooled = quotient.args[0] if quotient else result
    reduction = _reduction(graph, pooled)
    if reduction is None or math.prod(tensor_shape(pooled)) != math.prod(tensor_shape(result)):
        return None
    product, (batch, rows, width), gain = reduction
    found = masked_rows(graph, product)
    if found is None or found[2] != batch * rows:
        return None
    data, values = found[0], _without_reshape(graph, found[1])  # the divisor may see the mask in another shape
    stored, mask = stored_mask(graph, values)
    extras, divisor, floor = [stored], "none", 0.0
    if quotient:
        count, floor = _without_floor(graph, quotient.args[1])
        is_per_item = row_count(quotient.args[1], tensor_shape(result)) == batch
        is_repeated = padded_shape(quotient.args[1], result.ty.ndim) == tensor_shape(result)
        if _counts(graph, count, values, batch, rows) and (is_per_item or is_repeated):
            divisor = "mask"
        elif is_per_item:
            extras, divisor = [stored, quotient.args[1]], "input"
        else:
            return None

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> PoolMaskedRows | None:
        operator = PoolMaskedRows(PoolRows(batch, rows, width, gain, inputs[0], output), mask, divisor, floor)
        return operator if operator.is_accurate else None

    return Match((data,), build, tuple(extras))


def _reduction(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, tuple[int, int, int], float] | None:
    """What is reduced, its shape as [batch, rows, width], and the factor on the sum of the rows."""
    value, gain = without_factor(graph, value)
    call = graph.producer(value, "sum", "mean")
    if call is None or gain < 0 or not (axes := reduced_axes(call)):
        return None
    shape = tensor_shape(call.args[0])
    batch, rows, width = (
        math.prod(part) for part in (shape[: axes[0]], (shape[a] for a in axes), shape[axes[-1] + 1 :])
    )
    if batch * rows * width != math.prod(shape) or not 0 < rows <= MAX_ROWS:
        return None
    return call.args[0], (batch, rows, width), gain / rows if operator_name(call) == "mean" else gain


def _without_floor(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, float]:
    """The value as max(tensor, floor)."""
    for tensor, other in either_order(graph.producer(value, "maximum")):
        if (floor := scalar_constant(graph, other)) is not None and math.isfinite(floor):
            return tensor, floor
    if (clip := graph.producer(value, "clip")) and clip.args[2].value > 1e38:
        return clip.args[0], clip.args[1].value
    return value, -math.inf


def _counts(graph: Graph, count: ir.Expr, mask: ir.Expr, batch: int, rows: int) -> bool:
    """Whether `count` is the sum of the mask over each item's rows, once or repeated along the last axis."""
    count = _without_reshape(graph, count)
    reduction = _reduction(graph, count)
    if reduction is None or reduction[1][:2] != (batch, rows) or reduction[2] != 1:
        return False
    source = without_broadcast(graph, reduction[0])
    is_by_row = row_count(source, tensor_shape(reduction[0])) == batch * rows
    return is_by_row and _without_reshape(graph, source).same_as(mask)


def _without_reshape(graph: Graph, value: ir.Expr) -> ir.Expr:
    call = graph.producer(value, *RESHAPES)
    return call.args[0] if call else value
