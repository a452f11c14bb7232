"""Finds the layers that ignore masked tokens, and the masks that say which."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, tensor_shape
from tvm_tiny.relay_passes.patterns.mask_rows import masked_rows
from tvm_tiny.schedules.attention.mask import Bias, common_band, mask_views, only_removes
from tvm_tiny.schedules.attention.operator import Attention
from tvm_tiny.schedules.attention.view import View
from tvm_tiny.schedules.elementwise.mask_rows import MaskRows
from tvm_tiny.schedules.floating.attention import FloatAttention
from tvm_tiny.schedules.kernel.mask import Mask
from tvm_tiny.schedules.length.count import HiddenKeys, RowFactors
from tvm_tiny.schedules.operator import Operator
from tvm_tiny.schedules.pooling.rows import PoolMaskedRows

Numbering = Callable[[ir.Expr], int]  # gives a tensor its position among the inputs of the count


@dataclass(frozen=True, eq=False)
class Barrier:
    """A layer that takes nothing from the tokens that its mask hides."""

    window: int
    masks: tuple[ir.Expr, ...]
    describe: Callable[[Numbering], RowFactors | HiddenKeys]
    data: ir.Expr | None = None  # the operand [batch, window, width] that it masks, unless it is attention
    batch: int = 1


def find_barrier(graph: Graph, variable: ir.Var, operator: Operator | None) -> Barrier | None:
    call = graph.bindings[variable]
    if isinstance(operator, Attention | FloatAttention):
        return _hidden_keys(operator, list(call.args))
    if isinstance(operator, MaskRows):
        return _row_factors(call.args[0], call.args[1], 1, operator.mask)
    if isinstance(operator, PoolMaskedRows):
        return _row_factors(call.args[0], call.args[1], operator.pool.batch, operator.mask)
    is_float = is_tensor(variable, "float32") and all(tensor_shape(variable))
    found = masked_rows(graph, variable) if is_float else None
    return _row_factors(found[0], found[1], 1, Mask()) if found else None


def _row_factors(data: ir.Expr, factors: ir.Expr, batch: int, mask: Mask) -> Barrier:
    window = math.prod(tensor_shape(factors)) // batch
    return Barrier(window, (factors,), lambda number: RowFactors(number(factors), batch, mask), data, batch)


def _hidden_keys(attention: Attention | FloatAttention, arguments: list[ir.Expr]) -> Barrier | None:
    """Declines a mask that varies with the query, but for a causal one."""
    if isinstance(attention, FloatAttention):
        mask, reach = attention.mask, attention.reach
    elif (numerics := attention.numerics()) and not attention.softmax.masked_rounding:
        mask, reach = attention.softmax.mask, numerics.reach
    else:
        return None
    views = mask_views(mask)
    low, high = common_band(mask, attention.rows, attention.keys)
    is_causal = high >= 0 and attention.rows - 1 + high >= attention.keys - 1 and only_removes(mask, reach)
    if any(view.row_stride for view in views) or low > 1 - attention.rows:
        return None
    if high < attention.keys - 1 and not is_causal:
        return None
    heads = len(attention.result.starts) if any(np.ptp(view.starts) for view in views) else 1

    def describe(number: Numbering) -> HiddenKeys:
        def moved(view: View) -> View:
            source = number(arguments[view.source]) if isinstance(view.source, int) else view.source
            return dataclasses.replace(view, source=source, starts=view.starts[:heads])

        terms = tuple(
            Bias(moved(term.view))
            if isinstance(term, Bias)
            else dataclasses.replace(term, flags=tuple(dataclasses.replace(f, view=moved(f.view)) for f in term.flags))
            for term in mask
        )
        if isinstance(attention, FloatAttention):
            return HiddenKeys(terms, heads, attention.rows, reach, attention.late_gain, attention.fewest_keys)
        return HiddenKeys(terms, heads, attention.rows, reach)

    given = tuple(arguments[view.source] for view in views if isinstance(view.source, int))
    return Barrier(attention.keys, given, describe) if given else None
