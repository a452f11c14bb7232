"""Finds where attention's operands and result are stored, so that no transpose, split or broadcast need be run."""

import math
from collections.abc import Callable

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import RESHAPES, Graph, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import layout_step, trace_layout
from tvm_tiny.schedules.attention.view import View

Arrange = Callable[[np.ndarray], np.ndarray]

_MOVES = ("permute_dims", *RESHAPES)


def then(first: Arrange, second: Arrange) -> Arrange:
    return lambda array: second(first(array))


def broadcast_then(shape: tuple[int, ...], arrange: Arrange) -> Arrange:
    return lambda array: arrange(np.broadcast_to(array, shape))


def _places(value: ir.Expr) -> np.ndarray:
    shape = tensor_shape(value)
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def is_strided(value: ir.Expr, arrange: Arrange) -> bool:
    return View.of(0, arrange(_places(value))) is not None


class NotStridedError(Exception):
    """A tensor is rearranged in a way that strides cannot describe."""


class Arguments:
    """The distinct tensors that a layer reads."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.positions: dict[ir.Expr, int] = {}

    def view(self, value: ir.Expr, arrange: Arrange) -> View:
        """A view of the earliest tensor that the value is a strided layout of, with contiguous rows if one has them."""
        chain = [(value, arrange)]
        while step := layout_step(self.graph, chain[-1][0]):
            chain.append((step[0], then(step[1], chain[-1][1])))
        views = [(x, view) for x, to_matrices in chain[::-1] if (view := View.of(0, to_matrices(_places(x))))]
        if not views:
            raise NotStridedError
        source, view = min(views, key=lambda found: found[1].column_stride not in (0, 1))
        position = self.positions.setdefault(source, len(self.positions))
        return View(position, view.starts, view.row_stride, view.column_stride)

    def types(self) -> tuple[tuple[int, str], ...]:
        return tuple((math.prod(tensor_shape(x)), str(x.ty.dtype)) for x in self.positions)


def result_views(graph: Graph, result: ir.Var, *, quantised: bool) -> dict[ir.Var, View]:
    """Where the elements go: for the result, and each transpose of it (as int8, if quantised) with contiguous rows."""
    shape = (-1, *tensor_shape(result)[-2:])
    plain = View.of(0, _places(result).reshape(shape))
    assert plain
    views = {result: plain}
    value, following = result, ("quantize",) if quantised else _MOVES
    while len(users := graph.users(value)) == 1 and graph.producer(users[0], *following):
        value, following = users[0], _MOVES
        if graph.producer(value, "permute_dims"):
            order = trace_layout(graph, value)[1](_places(result))
            view = View.of(0, np.argsort(order, None).reshape(shape))
            if view and (view.column_stride == 1 or shape[-1] == 1):
                views[value] = view
    return views
