"""Rotary position embedding, told by what it computes: in halves or interleaved, on all of a row or a part."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, literal, operator_name, tensor_shape, variables_in
from tvm_tiny.relay_passes.graph.evaluation import layout_step, real_constant, trace_layout
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.schedules.elementwise.rotary import Rotary

from .match import Match
from .operands import either_order

_LONGEST_RUN = 32
_MOST_TERMS = 4

# For each element: a place in the source, and the factor on it for each row of the tables, [rows, ...].
_Term = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Factor:
    rows: np.ndarray  # a constant is one row
    position: ir.Expr | None = None  # int32 [1], which picks the row


def match_rotary(graph: Graph, result: ir.Var) -> Match | None:
    """Declines roundings on the way, and angles known only at run time, unless they are a constant table's row."""
    found = _linear_run(graph, result)
    if found is None:
        return None
    source, run = found
    shape = tensor_shape(source)
    scalings = [scaled[1] for variable in run if (scaled := _scaled(graph, variable))]
    lookups = {(factor.position, len(factor.rows)) for factor in scalings if factor.position is not None}
    if len(lookups) > 1:
        return None
    position, count = lookups.pop() if lookups else (None, 1)
    terms = {source: [(np.arange(math.prod(shape)).reshape(shape), np.ones((count, *shape)))]}
    for variable in run:
        terms[variable] = _terms(graph, variable, terms)
        if len(terms[variable]) > _MOST_TERMS:
            return None
    if position is not None:
        return _match_one_position(source, position, terms[result])
    pairs = _as_pairs(terms[result], shape[-1])
    if pairs is None:
        return None
    partners, factors = pairs[0], pairs[1].reshape(*shape, 2)
    varying = [axis for axis in range(len(shape) - 1) if np.diff(factors, axis=axis).any()] or [0]
    outer, inner = math.prod(shape[:-1][: varying[0]]), math.prod(shape[varying[-1] + 1 : -1])
    table = factors.reshape(outer, -1, inner, shape[-1], 2)[0, :, 0]
    return Match((source,), lambda inputs, output: Rotary.of(outer, inner, partners, table, inputs[0], output))


def _match_one_position(source: ir.Expr, position: ir.Expr, terms: list[_Term]) -> Match | None:
    """The source may hold its heads side by side. The table is for the narrowest head that explains it."""
    size = math.prod(tensor_shape(source))
    for width in (width for width in range(2, size + 1) if size % width == 0):
        pairs = _as_pairs(terms, width)
        if pairs and not np.diff(pairs[1], axis=1).any():
            build = functools.partial(Rotary.of, 1, size // width, pairs[0], pairs[1][:, 0], looks_up=True)
            return Match((source,), lambda inputs, output, build=build: build(inputs[0], output), (position,))  # type: ignore[misc]
    return None


def inside_rotaries(graph: Graph) -> set[ir.Var]:
    """The steps of each that is quantised as a whole."""
    results = [call.args[0] for variable in graph.bindings if (call := graph.producer(variable, "quantize"))]
    runs = [found[1] for result in results if (found := _linear_run(graph, result)) and match_rotary(graph, result)]
    return {step for run in runs for step in run}


def _linear_run(graph: Graph, result: ir.Var) -> tuple[ir.Expr, list[ir.Var]] | None:
    """The nearest tensor of the result's size that all of it comes from, and the variables after that, in order."""
    if not graph.producer(result, "add", "subtract", "concat"):
        return None
    frontier, run = {result}, list[ir.Var]()
    while len(run) < _LONGEST_RUN:
        latest = max(frontier, key=graph.position)
        operands = _linear_operands(graph, latest)
        if not operands or (run and not set(graph.users(latest)) <= set(run)):
            return None
        run.append(latest)
        frontier = (frontier - {latest}) | set(operands)
        source = next(iter(frontier))
        if len(frontier) == 1 and math.prod(tensor_shape(source)) == math.prod(tensor_shape(result)):
            return (source, run[::-1]) if len(run) > 2 and source.ty.ndim else None
    return None


def _linear_operands(graph: Graph, value: ir.Var) -> list[ir.Var]:
    """Those that the value is a linear function of, if any."""
    if step := layout_step(graph, value):
        return list(variables_in(step[0]))
    if scaled := _scaled(graph, value):
        return list(variables_in(scaled[0]))
    call = graph.producer(value, "add", "subtract", "negative", "concat")
    parts = [] if call is None else getattr(call.args[0], "fields", call.args)
    return list(parts) if all(isinstance(part, ir.Var) for part in parts) else []


def _scaled(graph: Graph, value: ir.Var) -> tuple[ir.Expr, _Factor] | None:
    for tensor, other in either_order(graph.producer(value, "multiply")):
        if (factor := _factor(graph, other)) and np.isfinite(factor.rows).all():
            return tensor, factor
    return None


def _factor(graph: Graph, value: ir.Expr) -> _Factor | None:
    if (array := real_constant(graph, value)) is not None:
        return _Factor(array[None])
    source, arrange = trace_layout(graph, value)
    rounding = graph.producer(source, "dequantize")
    quantisation = int8_quantisation(rounding)
    stored, arrange_stored = (
        trace_layout(graph, rounding.args[0]) if rounding and quantisation else (source, np.asarray)
    )
    lookup = graph.producer(stored, "take")
    table = literal(lookup.args[0]) if lookup and lookup.attrs.axis == 0 and lookup.attrs.mode == "fast" else None
    if (
        lookup is None
        or table is None
        or not is_tensor(lookup.args[1], "int32")
        or tensor_shape(lookup.args[1]) != (1,)
    ):
        return None
    places = arrange(arrange_stored(np.arange(table[0].size).reshape(tensor_shape(stored))))
    rows = table.reshape(len(table), -1)[:, places]
    return _Factor(quantisation.dequantise(rows) if quantisation else rows, lookup.args[1])


def _terms(graph: Graph, value: ir.Var, known: dict[ir.Expr, list[_Term]]) -> list[_Term]:
    """The value as a sum of them."""
    call, parts = graph.bindings[value], [known[operand] for operand in _linear_operands(graph, value)]
    if step := layout_step(graph, value):
        moved = step[1](np.arange(parts[0][0][0].size).reshape(tensor_shape(step[0])))
        return [
            (places.reshape(-1)[moved], factors.reshape(len(factors), -1)[:, moved]) for places, factors in parts[0]
        ]
    if operator_name(call) == "concat":
        count = max(map(len, parts))
        padded = [part + [(part[0][0], 0 * part[0][1])] * (count - len(part)) for part in parts]
        axis = call.attrs.axis % value.ty.ndim - value.ty.ndim
        return [
            (np.concatenate([p for p, _ in row], axis), np.concatenate([f for _, f in row], axis))
            for row in zip(*padded, strict=True)
        ]
    scaled, shape = _scaled(graph, value), tensor_shape(value)

    def widened(rows: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.expand_dims(rows, tuple(range(1, len(shape) + 2 - rows.ndim))), (len(rows), *shape))

    gains = (
        [widened(scaled[1].rows)]
        if scaled
        else {"add": [1, 1], "subtract": [1, -1], "negative": [-1]}[operator_name(call)]
    )
    return [
        (np.broadcast_to(places, shape), widened(factors) * gain)
        for part, gain in zip(parts, gains, strict=True)
        for places, factors in part
    ]


def _as_pairs(terms: list[_Term], width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each column's partner, and the factors [table rows, rows, width, 2], if no element takes anything else."""
    places = np.stack([term[0] for term in terms]).reshape(len(terms), -1, width)
    factors = np.stack([term[1] for term in terms], 1).reshape(-1, *places.shape)
    columns = places - np.arange(places.shape[1])[:, None] * width
    is_own = columns == np.arange(width)
    is_other = ~is_own & (factors != 0).any(0)
    partners = np.where(is_other, columns, 0).max((0, 1))
    if not is_other.any() or partners.max() >= min(width, 2**15) or np.any(is_other & (columns != partners)):
        return None
    return partners, np.stack([(factors * is_own).sum(1), (factors * is_other).sum(1)], -1)
