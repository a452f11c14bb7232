"""Rotary position embedding, told by what it computes: in halves or interleaved, on all of a row or a part."""

import math

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.evaluation import layout_step, real_constant
from tvm_tiny.relay_passes.graph import Graph, operator_name, tensor_shape, variables_in
from tvm_tiny.schedules.rotary import Rotary

from .match import Match
from .operands import either_order

_LONGEST_RUN = 32
_MOST_TERMS = 4

_Term = tuple[np.ndarray, np.ndarray]  # for each element: a place in the source, and the factor on it


def match_rotary(graph: Graph, result: ir.Var) -> Match | None:
    """Declines angles that are known only at run time, and roundings on the way."""
    found = _linear_run(graph, result)
    if found is None:
        return None
    source, run = found
    shape = tensor_shape(source)
    terms = {source: [(np.arange(math.prod(shape)).reshape(shape), np.ones(shape))]}
    for variable in run:
        terms[variable] = _terms(graph, variable, terms)
        if len(terms[variable]) > _MOST_TERMS:
            return None
    pairs = _as_pairs(terms[result], shape[-1])
    if pairs is None:
        return None
    partners, factors = pairs[0], pairs[1].reshape(*shape, 2)
    varying = [axis for axis in range(len(shape) - 1) if np.diff(factors, axis=axis).any()] or [0]
    outer, inner = math.prod(shape[:-1][: varying[0]]), math.prod(shape[varying[-1] + 1 : -1])
    table = factors.reshape(outer, -1, inner, shape[-1], 2)[0, :, 0]
    return Match((source,), lambda inputs, output: Rotary.of(outer, inner, partners, table, inputs[0], output))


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


def _scaled(graph: Graph, value: ir.Var) -> tuple[ir.Expr, np.ndarray] | None:
    for tensor, other in either_order(graph.producer(value, "multiply")):
        if (factor := real_constant(graph, other)) is not None and np.isfinite(factor).all():
            return tensor, factor
    return None


def _terms(graph: Graph, value: ir.Var, known: dict[ir.Expr, list[_Term]]) -> list[_Term]:
    """The value as a sum of them."""
    call, parts = graph.bindings[value], [known[operand] for operand in _linear_operands(graph, value)]
    if step := layout_step(graph, value):
        return [(step[1](places), step[1](factors)) for places, factors in parts[0]]
    if operator_name(call) == "concat":
        count = max(map(len, parts))
        padded = [part + [(part[0][0], 0 * part[0][1])] * (count - len(part)) for part in parts]
        return [
            (np.concatenate([p for p, _ in row], call.attrs.axis), np.concatenate([f for _, f in row], call.attrs.axis))
            for row in zip(*padded, strict=True)
        ]
    scaled, shape = _scaled(graph, value), tensor_shape(value)
    gains = [scaled[1]] if scaled else {"add": [1, 1], "subtract": [1, -1], "negative": [-1]}[operator_name(call)]
    return [
        (np.broadcast_to(places, shape), np.broadcast_to(factors * gain, shape))
        for part, gain in zip(parts, gains, strict=True)
        for places, factors in part
    ]


def _as_pairs(terms: list[_Term], width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each column's partner, and the factors [rows, width, 2], if no element takes anything else."""
    places, factors = (np.stack(arrays).reshape(len(terms), -1, width) for arrays in zip(*terms, strict=True))
    columns = places - np.arange(places.shape[1])[:, None] * width
    is_own = columns == np.arange(width)
    is_other = ~is_own & (factors != 0)
    partners = np.where(is_other, columns, 0).max((0, 1))
    if not is_other.any() or partners.max() >= min(width, 2**15) or np.any(is_other & (columns != partners)):
        return None
    return partners, np.stack([(factors * is_own).sum(0), (factors * is_other).sum(0)], -1)
