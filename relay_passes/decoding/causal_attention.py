"""Proves from its mask that an attention layer is causal, and finds what one position of it reads."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, operands, tensor_shape
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.evaluation import ELEMENTWISE, layout_step, real_constant, tensor_operands
from tvm_tiny.relay_passes.patterns.attention import AttentionCall
from tvm_tiny.relay_passes.patterns.attention_operands import Arrange
from tvm_tiny.schedules.attention.mask import Bias
from tvm_tiny.schedules.attention.numerics import Rounding, Softmax
from tvm_tiny.schedules.attention.view import View

# The first GPT-2 masks with -10,000, and may scale that. No trained score comes near.
_HIDDEN, _GREATEST_SCORE = -1000.0, 400.0
_NEGLIGIBLE = 16.0  # a score this far behind another has no weight in float32


@dataclass(frozen=True, eq=False)
class CausalAttention:
    """One position of an attention layer. Its query heads come in groups, each with one head of keys and values."""

    name: str
    groups: np.ndarray  # int32 [heads]: which head of the cache each reads
    depth: int
    width: int
    window: int | None  # the most keys that a query sees, its own included, if that is less than all
    softmax: Softmax  # without the mask
    nodes: tuple[str, ...]  # the names of its products and softmax

    @property
    def cache_heads(self) -> int:
        return int(self.groups.max()) + 1


def view_places(view: View, rows: int, columns: int) -> np.ndarray:
    """[heads, rows, columns]"""
    return (
        view.starts[:, None, None]
        + np.arange(rows)[:, None] * view.row_stride
        + np.arange(columns) * view.column_stride
    )


def causal_window(name: str, call: AttentionCall, positions: np.ndarray) -> int | None:
    """Each query must see its own key and a run of those before it, unchanged. The last query is the last position."""
    rows, keys = call.sizes[:2]
    behind = positions[:, None] - np.arange(keys)
    windows = set()
    for head in range(len(call.views[0].starts)) if _varies_by_head(call.softmax) else [0]:
        levels = _levels(name, call.softmax, head, rows, keys)
        is_hidden = levels * call.softmax.late_gain <= _HIDDEN
        if not is_hidden[behind < 0].all() or not _stays_hidden(call.softmax, levels[is_hidden]):
            raise ModelError(
                f"The attention at node {name!r} is not causal: its mask lets a position see later ones, so a cache "
                "would change the result. Export the model with a causal mask, or compile it without a context."
            )
        windows.add(window := int((~is_hidden[-1]).sum()))
        is_seen = (behind >= 0) & (behind < window)
        if not window or len(windows) > 1 or np.any(is_hidden == is_seen) or levels[is_seen].any():
            raise ModelError(
                f"The attention at node {name!r} has a bias, or a mask that is more than causal with a sliding "
                "window, which the cached kernels lack. Compile the model without a context."
            )
    return window if window < keys else None


def without_mask(softmax: Softmax) -> Softmax:
    if softmax.masked_rounding:
        return dataclasses.replace(softmax, mask=())
    early, late_gain = softmax.score_rounding, softmax.late_gain
    if early:
        return Softmax(
            softmax.gain,
            dataclasses.replace(early, step=early.step * late_gain),
            probability_rounding=softmax.probability_rounding,
        )
    return Softmax(softmax.gain * late_gain, probability_rounding=softmax.probability_rounding)


def _mask_views(softmax: Softmax) -> list[View]:
    return [x.view for term in softmax.mask for x in ([term] if isinstance(term, Bias) else term.flags)]


def _varies_by_head(softmax: Softmax) -> bool:
    return any(np.ptp(view.starts) for view in _mask_views(softmax))


def _levels(name: str, softmax: Softmax, head: int, rows: int, keys: int) -> np.ndarray:
    """What the mask makes of a score of zero, [queries, keys]. NaN where it replaces a score by one that counts."""

    def read(view: View) -> np.ndarray:
        if isinstance(view.source, int):
            raise ModelError(
                f"The mask of the attention at node {name!r} depends on the tokens, so it cannot be proved causal. "
                "Give padding as an attention_mask input, or compile the model without a context."
            )
        one_head = dataclasses.replace(view, starts=view.starts[head % len(view.starts)][None])
        return view.source[view_places(one_head, rows, keys)[0]]

    levels, ahead = np.zeros((rows, keys)), np.arange(keys) - np.arange(rows)[:, None]
    for term in softmax.mask:
        if isinstance(term, Bias):
            levels = levels + read(term.view)
            continue
        kept = (ahead >= term.band[0]) & (ahead <= term.band[1])
        for flags in term.flags:
            kept &= (read(flags.view) != 0) == flags.keeps
        levels = np.where(kept, levels, (term.fill or math.nan) if term.replaces else levels + term.fill)
    return levels


def _stays_hidden(softmax: Softmax, levels: np.ndarray) -> bool:
    """A rounding after the mask saturates, which may bring hidden keys back within reach of the others."""
    early, late = softmax.score_rounding, softmax.masked_rounding
    if late is None or not levels.size:
        return True
    low, high = (early.steps[[0, -1]] * early.step).tolist() if early else (-_GREATEST_SCORE, _GREATEST_SCORE)
    least_seen, most_hidden = (_rounded(late, x * softmax.late_gain) for x in (low, high + float(levels.max())))
    return least_seen - most_hidden >= _NEGLIGIBLE


def _rounded(rounding: Rounding, value: float) -> float:
    return rounding.step * int(rounding.steps[int(rounding.first.quantise(value)) + 128])


def equal_heads(graph: Graph, tensor: ir.Expr, places: np.ndarray) -> np.ndarray:
    """For places [heads, columns]: a row a head, equal for heads that are copies of one another.

    Grouped-query attention repeats keys and values, and a QDQ file may round or scale them after that.
    """
    while tensor in graph.bindings:
        if step := _repeated_parts(graph, tensor) or layout_step(graph, tensor):
            source, arrange = step
            shape = tensor_shape(source)
            tensor, places = source, arrange(np.arange(math.prod(shape), dtype=np.int32).reshape(shape)).flat[places]
            continue
        call = graph.producer(tensor, *ELEMENTWISE)
        varying = [x for x in tensor_operands(call) if not _is_scalar(graph, x)] if call else []
        if len(varying) != 1 or tensor_shape(varying[0]) != tensor_shape(tensor):
            break
        tensor = varying[0]
    return places


def _is_scalar(graph: Graph, value: ir.Expr) -> bool:
    return math.prod(tensor_shape(value)) == 1 and real_constant(graph, value) is not None


def _repeated_parts(graph: Graph, tensor: ir.Expr) -> tuple[ir.Expr, Arrange] | None:
    """As `layout_step`, for the operators that repeat a tensor."""
    if call := graph.producer(tensor, "tile"):
        return call.args[0], lambda x: np.tile(x, [int(count) for count in call.attrs.repeats])
    if call := graph.producer(tensor, "repeat"):
        return call.args[0], lambda x: np.repeat(x, call.attrs.repeats, call.attrs.axis)
    call = graph.producer(tensor, "concat")
    parts = operands(call.args[0]) if call else []
    if call and len(set(parts)) == 1:
        return parts[0], lambda x: np.concatenate([x] * len(parts), call.attrs.axis)
    return None
