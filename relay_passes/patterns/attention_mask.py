"""Reads an attention mask: its constant part from the values, and its run-time part as the smallest tensors."""

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import layout_step, real_constant
from tvm_tiny.schedules.attention.mask import Bias, Flags, Selection
from tvm_tiny.schedules.attention.view import View

from .attention_operands import Arguments, Arrange, broadcast_then, then


class MaskParser:
    """Each method takes a value, and what arranges an array of its shape as [heads, queries, keys]."""

    def __init__(self, graph: Graph, arguments: Arguments, queries: int, keys: int) -> None:
        self.graph, self.arguments, self.queries, self.keys = graph, arguments, queries, keys

    def added(self, value: ir.Expr, arrange: Arrange) -> list[Selection | Bias]:
        """The terms for a tensor that is added to the scores."""
        if (array := real_constant(self.graph, value)) is not None:
            return self._added_constant(arrange(array))
        source, to_scores = self._beneath_layout(value, arrange)
        if choice := self.graph.producer(source, "where"):
            condition, if_true, if_false = choice.args
            for keeps, kept, filled in ((True, if_true, if_false), (False, if_false, if_true)):
                fill = uniform_value(self.graph, filled)
                if uniform_value(self.graph, kept) == 0 and fill is not None and fill < 0:
                    return [self.selection(condition, to_scores, keeps, fill, replaces=False)]
        # Such as a relative position bias plus a padding mask, whose sum would be a whole matrix.
        total = self.graph.producer(source, "add")
        if total and any(tensor_shape(part) != tensor_shape(source) for part in total.args):
            return [term for part in total.args for term in self.added(part, to_scores)]
        return [Bias(self.arguments.view(value, arrange))]

    def selection(self, condition: ir.Expr, arrange: Arrange, keeps: bool, fill: float, *, replaces: bool) -> Selection:
        """The term that fills wherever the condition is not `keeps`."""
        flags, constants = [], []
        pending = [(condition, arrange, keeps)]
        while pending:
            value, arrange, keeps = pending.pop()
            source, to_scores = self._beneath_layout(value, arrange)
            call = self.graph.producer(source, "logical_not", "logical_and" if keeps else "logical_or")
            if (array := real_constant(self.graph, value)) is not None:
                constants.append(arrange(array) == keeps)
            elif call and all(is_tensor(operand, "bool") for operand in call.args):
                pending += [(x, to_scores, keeps != (operator_name(call) == "logical_not")) for x in call.args]
            else:
                flags.append(Flags(self.arguments.view(value, arrange), keeps))
        kept = np.all(constants, 0) if constants else np.ones((1, self.queries, self.keys), bool)
        band, stored = self._constant_flags(kept)
        return Selection((*flags, *stored), band, fill, replaces)

    def _beneath_layout(self, value: ir.Expr, arrange: Arrange) -> tuple[ir.Expr, Arrange]:
        """The value's source, and what arranges that or anything that broadcasts to it."""
        while step := layout_step(self.graph, value):
            value, arrange = step[0], then(step[1], arrange)
        return value, broadcast_then(tensor_shape(value), arrange)

    def _added_constant(self, bias: np.ndarray) -> list[Selection | Bias]:
        if not bias.any():
            return []
        fill = float(bias.min())
        if np.all((bias == 0) | (bias == fill)):
            band, flags = self._constant_flags(bias == 0)
            return [Selection(flags, band, fill, False)]
        return [Bias(_stored(bias.astype(np.float32)))]

    def _constant_flags(self, kept: np.ndarray) -> tuple[tuple[int, int], tuple[Flags, ...]]:
        """The narrowest band around the kept keys, and flags if that band keeps too many."""
        distances = np.arange(self.keys) - np.arange(self.queries)[:, None]
        whole = (1 - self.queries, self.keys - 1)
        inside = distances[kept.any(0)]
        band = (int(inside.min()), int(inside.max())) if inside.size else whole
        if np.all(kept == ((distances >= band[0]) & (distances <= band[1]))):
            return band, ()
        view = _stored(kept.astype(np.int8))
        return band if view.row_stride else whole, (Flags(view, True),)


def uniform_value(graph: Graph, value: ir.Expr) -> float | None:
    array = real_constant(graph, value)
    return float(array.flat[0]) if array is not None and np.all(array == array.flat[0]) else None


def _stored(array: np.ndarray) -> View:
    """A constant [heads, queries, keys], without repeated heads, rows or diagonals."""
    _, queries, keys = array.shape
    row_stride, start = keys, 0
    if np.all(array == array[:, :1]):
        array, row_stride = array[:, 0], 0
    elif np.array_equal(array[:, 1:, 1:], array[:, :-1, :-1]):
        array, row_stride, start = np.concatenate([array[:, :0:-1, 0], array[:, 0]], 1), -1, queries - 1
    positions: dict[bytes, int] = {}
    heads = [positions.setdefault(matrix.tobytes(), len(positions)) for matrix in array]
    starts = np.array(heads, np.int32) * array[0].size + start
    return View(np.frombuffer(b"".join(positions), array.dtype), starts, row_stride, 1)
