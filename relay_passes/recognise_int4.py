"""Finds float weights and tables that are exactly int4 times a scale."""

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, constant, is_tensor, literal, rewrite, substitute, with_main
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.patterns.embedding import is_tied, table_axis

from .patterns import matches

_SMALLEST_GROUP = 16
_GLANCE = 16  # groups, which nearly always suffice to rule a grid out
_SCALE_SPREAD = 2**16  # beyond which a layer's bias might overflow at its smallest scale
_CENTROIDS = 4


@graph_pass()
class RecogniseInt4:
    """Writes them as `dequantize` of the integers, as a quantised file has them. It changes no value.

    A scale belongs to an output or a table's row, or to a run along it. The integer kernels of layers take no such
    runs, so with `to_be_calibrated` those are left alone in a layer, and in a table that is tied to one.
    """

    def __init__(self, to_be_calibrated: bool) -> None:
        self.to_be_calibrated = to_be_calibrated

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(module["main"], self._recognise))

    def _recognise(self, graph: Graph, variable: ir.Var) -> ir.Expr | None:
        call = graph.producer(variable, "take", "matmul", "nn.conv1d", "nn.conv2d")
        if call is None or not is_tensor(variable, "float32"):
            return None
        axis = table_axis(graph, variable)
        weight, is_table = call.args[axis is None], axis is not None
        if (values := literal(weight)) is None or not values.size:
            return None
        if axis is None:
            axes = (w.axis for match in matches(graph, variable) for w in match.weights if w.value.same_as(weight))
            if (axis := next(axes, None)) is None:
                return None
        rows = np.moveaxis(values, axis, 0)
        found = find_int4(rows.reshape(len(rows), -1))
        if found is None:
            return None
        integers, scales = found
        if len(scales) == len(rows):
            stored = _dequantize(np.moveaxis(integers.reshape(rows.shape), 0, axis), scales, axis % values.ndim)
        elif self.to_be_calibrated and (not is_table or is_tied(graph, weight, len(rows))):
            return None
        else:
            stored = relax.op.reshape(_dequantize(integers, scales, 0), values.shape if is_table else rows.shape)
            if not is_table:
                order = list(range(1, values.ndim))
                order.insert(axis % values.ndim, 0)
                stored = relax.op.permute_dims(stored, order)
        return substitute(call.call, {weight: stored})


def find_int4(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Integers [groups, size] and their scales, with the longest groups that divide a row.

    None also if there are so few levels that a codebook holds them.
    """
    depth = matrix.shape[1]
    for size in (size for size in range(depth, _SMALLEST_GROUP - 1, -1) if depth % size == 0):
        groups = matrix.reshape(-1, size)
        if _on_grid(groups[:: max(len(groups) // _GLANCE, 1)]) and (found := _on_grid(groups)):
            integers, scales = found
            levels = np.count_nonzero(np.bincount(integers.reshape(-1) + 8))
            return found if levels > _CENTROIDS and scales.min() * _SCALE_SPREAD >= scales.max() else None
    return None


def _on_grid(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    peaks = np.abs(groups).max(1)
    if not np.isfinite(peaks).all():
        return None
    integers, scales = np.zeros(groups.shape, np.int8), np.zeros(len(groups), np.float32)
    pending = np.flatnonzero(peaks)
    # The peak was rounded when it was made, so the quotient may miss the scale by a last place.
    for towards in (None, 0, np.inf):
        for level in range(8, 0, -1):
            scale, values = peaks[pending, None] / np.float32(level), groups[pending]
            scale = scale if towards is None else np.nextafter(scale, np.float32(towards))
            with np.errstate(all="ignore"):
                steps = np.rint(values / scale)
                fits = np.all((steps * scale == values) & (steps >= -8) & (steps <= 7), 1)
            integers[pending[fits]], scales[pending[fits]] = steps[fits], scale[fits, 0]
            pending = pending[~fits]
    return None if len(pending) else (integers, np.where(peaks > 0, scales, scales.max() or np.float32(1)))


def _dequantize(integers: np.ndarray, scales: np.ndarray, axis: int) -> ir.Expr:
    return relax.op.dequantize(constant(integers), constant(scales), constant(np.zeros(len(scales), np.int8)), axis)
