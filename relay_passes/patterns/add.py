"""The sum or difference of two tensors, each perhaps times a constant, and a ReLU or clip after it."""

import math
from collections.abc import Sequence

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name, tensor_shape
from tvm_tiny.schedules.elementwise.add import Add
from tvm_tiny.schedules.elementwise.pairwise import Pairing, WeightedSum
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .match import Match
from .operands import pairing, without_factor
from .table import match_table


def match_add(graph: Graph, result: ir.Var) -> Match | None:
    """Declines any broadcast but that of one operand along the leading axes."""
    return _match(graph, result, (-math.inf, math.inf))


def match_clipped_add(graph: Graph, result: ir.Var) -> Match | None:
    """Leaves a sum with a single source, such as the x + 3 of a hard sigmoid, to the table."""
    clip = graph.producer(result, "nn.relu", "clip")
    if clip is None or len(graph.users(clip.args[0])) != 1 or match_table(graph, clip.args[0]):
        return None
    low, high = (argument.value for argument in clip.args[1:]) if clip.args[1:] else (0.0, math.inf)
    return _match(graph, clip.args[0], (low, high)) if low <= high else None


def _match(graph: Graph, total: ir.Expr, limits: tuple[float, float]) -> Match | None:
    call = graph.producer(total, "add", "subtract")
    if call is None:
        return None
    (a, a_factor), (b, b_factor) = (without_factor(graph, operand) for operand in call.args)
    if operator_name(call) == "subtract":
        b_factor = -b_factor
    if shapes := pairing(a, b, tensor_shape(total)):
        return _weighted_sum((a, b), (a_factor, b_factor), shapes, limits)
    if shapes := pairing(b, a, tensor_shape(total)):
        return _weighted_sum((b, a), (b_factor, a_factor), shapes, limits)
    return None


def _weighted_sum(
    operands: tuple[ir.Expr, ir.Expr], factors: tuple[float, float], shapes: Pairing, limits: tuple[float, float]
) -> Match:
    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Add | None:
        arithmetic = WeightedSum.of(factors, (inputs[0], inputs[1]), output, limits)
        return Add(shapes, arithmetic) if arithmetic else None

    return Match(operands, build)
