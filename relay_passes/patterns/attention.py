"""softmax(Q K^T) V, with its scales, masks and guards, and the roundings that a QDQ file has inside it."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import RESHAPES, Graph, Node, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import layout_step, real_constant, scalar_constant
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.schedules.attention.mask import Bias, Selection
from tvm_tiny.schedules.attention.numerics import Rounding, Softmax
from tvm_tiny.schedules.attention.operator import Attention
from tvm_tiny.schedules.attention.view import View
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .attention_mask import MaskParser, uniform_value
from .attention_operands import Arguments, Arrange, NotStridedError, broadcast_then, is_strided, result_views, then
from .match import Match

_LONGEST_CHAIN = 16  # operators between the first product and the softmax


@dataclass(frozen=True, eq=False)
class _Masking:
    """An `add` or `where`, and which of its operands holds the scores."""

    call: Node
    scores: int


_Step = float | Quantisation | _Masking  # a factor, a rounding or a mask


@dataclass(frozen=True, eq=False)
class AttentionCall:
    """What the integer and the float operator both need."""

    sizes: tuple[int, int, int, int]  # queries, keys, depth and width
    activations: tuple[ir.Expr, ...]  # the queries, keys and values
    stored: tuple[ir.Expr, ...]  # the tensors that hold them
    extras: tuple[ir.Expr, ...]  # those that hold the mask
    types: tuple[tuple[int, str], ...]
    views: tuple[View, ...]
    softmax: Softmax
    is_guarded: bool  # the graph turns a fully masked row into zeros


def match_attention(graph: Graph, result: ir.Var) -> Match | None:
    call = read_attention(graph, result, quantised=True)
    if call is None:
        return None

    def build(destination: View, inputs: Sequence[Quantisation], output: Quantisation) -> Attention | None:
        attention = Attention(*call.sizes, call.types, call.views, destination, tuple(inputs), output, call.softmax)
        return attention if attention.numerics() else None

    views = result_views(graph, result, quantised=True)
    builds = {value: functools.partial(build, view) for value, view in views.items()}
    return Match(call.activations, builds.pop(result), call.extras, stored=call.stored, transposed=builds)


def read_attention(graph: Graph, result: ir.Var, *, quantised: bool) -> AttentionCall | None:
    """Declines constant keys or values, which are dense layers; scores or probabilities that something else reads;
    a softmax along another axis; factors that are not positive; and roundings or factors between two masks.
    """
    mixing = graph.producer(result, "matmul")
    found = _find_softmax(graph, mixing.args[0]) if mixing else None
    if not (mixing and found):
        return None
    softmax, probability_steps = found
    chain = _find_product(graph, softmax.args[0], _LONGEST_CHAIN)
    if chain is None:
        return None
    product, steps = chain
    batch, (rows, keys) = tensor_shape(product)[:-2], tensor_shape(product)[-2:]
    factors = [*graph.bindings[product].args, mixing.args[1]]
    if min(x.ty.ndim for x in factors) < 2 or math.prod(tensor_shape(result)[:-2]) != math.prod(batch):
        return None
    if not _is_private(graph, product, result):
        return None
    operands = [
        _peel(graph, factors[0], _as_matrices(batch, factors[0]), scales=True),
        _peel(graph, factors[1], then(_as_matrices(batch, factors[1]), lambda x: x.swapaxes(1, 2)), scales=True),
        _peel(graph, factors[2], _as_matrices(tensor_shape(result)[:-2], factors[2]), scales=False),
    ]
    if any(real_constant(graph, value) is not None for value, _, _ in operands[1:]):
        return None
    if not quantised and not is_strided(*operands[0][:2]):  # as when a group's query heads are rows of one
        operands[0] = factors[0], _as_matrices(batch, factors[0]), 1.0

    arguments = Arguments(graph)
    try:
        views = tuple(arguments.view(_stored(graph, x) if quantised else x, arrange) for x, arrange, _ in operands)
        activation_count = len(arguments.positions)
        gain = math.prod(factor for _, _, factor in operands)
        middle = _read_steps(MaskParser(graph, arguments, rows, keys), [gain, *steps], probability_steps)
    except NotStridedError:
        return None
    if middle is None:
        return None
    sizes = (rows, keys, tensor_shape(factors[0])[-1], tensor_shape(result)[-1])
    activations, tensors = tuple(value for value, _, _ in operands), tuple(arguments.positions)
    stored, extras = tensors[:activation_count], tensors[activation_count:]
    is_guarded = graph.producer(_beneath_reshapes(graph, mixing.args[0]), "where") is not None
    return AttentionCall(sizes, activations, stored, extras, arguments.types(), views, middle, is_guarded)


def _as_matrices(batch: tuple[int, ...], value: ir.Expr) -> Arrange:
    matrix = tensor_shape(value)[-2:]
    return broadcast_then(batch + matrix, lambda array: array.reshape(-1, *matrix))


def _stored(graph: Graph, value: ir.Expr) -> ir.Expr:
    source = graph.producer(value, "dequantize")
    return source.args[0] if source else value


def _peel(graph: Graph, value: ir.Expr, arrange: Arrange, *, scales: bool) -> tuple[ir.Expr, Arrange, float]:
    """The tensor beneath layout operators and perhaps factors, what arranges it, and the factors' product."""
    gain = 1.0
    while True:
        if step := layout_step(graph, value):
            value, arrange = step[0], then(step[1], arrange)
        elif scales and (scaling := _scaling(graph, value)):
            arrange = broadcast_then(tensor_shape(value), arrange)
            value, gain = scaling[0], gain * scaling[1]
        else:
            return value, arrange, gain


def _scaling(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, float] | None:
    """The tensor that the value is a positive multiple of, and the factor."""
    call = graph.producer(value, "multiply", "divide")
    if call is None:
        return None
    is_product = operator_name(call) == "multiply"
    for tensor, other in [call.args, call.args[::-1]][: 1 + is_product]:
        factor = scalar_constant(graph, other) if math.prod(tensor_shape(other)) == 1 else None
        if factor is not None and 0 < factor < math.inf:
            return tensor, factor if is_product else 1 / factor
    return None


def _beneath_reshapes(graph: Graph, value: ir.Expr) -> ir.Expr:
    """Those that only regroup batches and heads."""
    while (call := graph.producer(value, *RESHAPES)) and tensor_shape(call.args[0])[-2:] == tensor_shape(value)[-2:]:
        value = call.args[0]
    return value


def _rounding(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, Quantisation] | None:
    back = graph.producer(value, "dequantize")
    there = graph.producer(_beneath_reshapes(graph, back.args[0]), "quantize") if back else None
    quantisation = int8_quantisation(there)
    return (there.args[0], quantisation) if there and quantisation and quantisation == int8_quantisation(back) else None


def _find_softmax(graph: Graph, value: ir.Expr) -> tuple[Node, list[_Step]] | None:
    """The softmax, and the roundings that follow it."""
    steps: list[_Step] = []
    while True:
        value = _beneath_reshapes(graph, value)
        if rounding := _rounding(graph, value):
            value, steps = rounding[0], [rounding[1], *steps]
        elif (guard := graph.producer(value, "where")) and _is_guard(graph, guard):
            value = guard.args[2]
        else:
            break
    softmax = graph.producer(value, "nn.softmax")
    is_by_row = softmax and softmax.ty.ndim >= 2 and softmax.attrs.axis in (-1, softmax.ty.ndim - 1)
    return (softmax, steps) if softmax and is_by_row else None


def _is_guard(graph: Graph, guard: Node) -> bool:
    """Whether it only zeroes rows that are all minus infinity, as the kernel does anyway."""
    condition, zero, probabilities = guard.args
    if uniform_value(graph, zero) != 0 or tensor_shape(probabilities) != tuple(map(int, guard.ty.shape.values)):
        return False
    if test := graph.producer(condition, "isnan"):
        return _unrounded(graph, test.args[0]).same_as(_unrounded(graph, probabilities))
    if (array := real_constant(graph, condition)) is not None:
        return not array.any()
    # ONNX's Attention, inlined, asks whether the greatest of a row of the mask is minus infinity.
    test, softmax = graph.producer(condition, "equal"), graph.producer(probabilities, "nn.softmax")
    greatest = graph.producer(test.args[0], "max") if test and uniform_value(graph, test.args[1]) == -math.inf else None
    masking = graph.producer(softmax.args[0], "add") if softmax else None
    if not (softmax and masking and greatest and greatest.attrs.keepdims and greatest.attrs.axis is not None):
        return False
    is_by_row = [int(axis) % greatest.ty.ndim for axis in greatest.attrs.axis] == [greatest.ty.ndim - 1]
    return is_by_row and any(greatest.args[0].same_as(x) for x in (*masking.args, softmax.args[0]))


def _unrounded(graph: Graph, value: ir.Expr) -> ir.Expr:
    while rounding := _rounding(graph, value):
        value = rounding[0]
    return value


def _find_product(graph: Graph, value: ir.Expr, budget: int) -> tuple[ir.Var, list[_Step]] | None:
    """The matmul that the value comes from, and the steps after it."""
    value = _beneath_reshapes(graph, value)
    if graph.producer(value, "matmul"):
        return value, []
    ways: list[tuple[ir.Expr, _Step]] = []
    if way := _rounding(graph, value) or _scaling(graph, value):
        ways = [way]
    elif call := graph.producer(value, "add"):
        ways = [(call.args[index], _Masking(call, index)) for index in (0, 1)]
    elif call := graph.producer(value, "where"):
        ways = [(call.args[i], _Masking(call, i)) for i in (1, 2) if uniform_value(graph, call.args[3 - i]) is not None]
    for earlier, step in ways if budget else []:
        shape = tensor_shape(earlier)
        is_whole = math.prod(shape) == math.prod(tensor_shape(value)) and shape[-2:] == tensor_shape(value)[-2:]
        if is_whole and (found := _find_product(graph, earlier, budget - 1)):
            return found[0], [*found[1], step]
    return None


def _is_private(graph: Graph, product: ir.Var, result: ir.Var) -> bool:
    """Whether all that comes of the product passes through the result."""
    pending, seen = [product], {result}
    while pending:
        value = pending.pop()
        if value not in seen:
            if graph.position(value) > graph.position(result) or not graph.users(value):
                return False
            seen.add(value)
            pending += graph.users(value)
    return True


def _read_steps(parser: MaskParser, steps: list[_Step], probability_steps: list[_Step]) -> Softmax | None:
    runs = [list(run) for _, run in itertools.groupby(steps, lambda step: isinstance(step, _Masking))]
    if len(runs) > 3:
        return None
    before, maskings, after = [*runs, [], []][:3]
    mask = tuple(term for step in maskings if isinstance(step, _Masking) for term in _read_mask(parser, step))
    if not mask:
        before, after = before + after, []
    (gain, early), (late_gain, late) = _read_rounding(before), _read_rounding(after)
    return Softmax(gain, early, mask, late_gain, late, _read_rounding(probability_steps)[1])


def _read_mask(parser: MaskParser, masking: _Masking) -> list[Selection | Bias]:
    call, shape = masking.call, tuple(map(int, masking.call.ty.shape.values))
    arrange = broadcast_then(shape, lambda array: array.reshape(-1, *shape[-2:]))
    if operator_name(call) == "add":
        return parser.added(call.args[1 - masking.scores], arrange)
    fill = uniform_value(parser.graph, call.args[3 - masking.scores])
    assert fill is not None
    return [parser.selection(call.args[0], arrange, masking.scores == 1, fill, replaces=True)]


def _read_rounding(steps: list[_Step]) -> tuple[float, Rounding | None]:
    """For factors and roundings: the factor before the first rounding, and all the rest."""
    gain, rounding = 1.0, None
    for step in steps:
        if isinstance(step, Quantisation):
            integers = np.arange(-128, 128)
            if rounding:
                integers = step.quantise(rounding.steps.astype(np.float32) * np.float32(rounding.step))
            first = rounding.first if rounding else step
            rounding = Rounding(first, integers.astype(np.int16) - np.int16(step.zero_point), step.scale)
        elif isinstance(step, float) and rounding:
            rounding = Rounding(rounding.first, rounding.steps, rounding.step * step)
        elif isinstance(step, float):
            gain *= step
    return gain, rounding
