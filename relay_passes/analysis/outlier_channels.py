"""Tensors in which a few channels are so large that one int8 scale leaves no steps for the rest, as in BERT and GPT.

Such a tensor is rounded only where it enters or leaves a dense layer, whose weights can take a factor for each
channel. The norms, sums and activations between, which are a small part of the work, stay in float.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.analysis.kept_layers import variables_of_layer
from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    Graph,
    literal,
    operands,
    operator_name,
    tensor_shape,
)
from tvm_tiny.relay_passes.graph.evaluation import ELEMENTWISE, real_constant, trace_layout
from tvm_tiny.relay_passes.patterns import Match

# These are multiples of the median channel's peak.
_SUSPECT_PEAK = 24  # a model with none as great is left alone, which saves the time of a trial
_OUTLIER_PEAK = 6
_LEVELLED_PEAK = 3
_CHEAP_OPERATORS = frozenset({*ELEMENTWISE, *RESHAPES, "nn.layer_norm", "nn.rms_norm"})
_CODEBOOK_RUN, _CODEBOOK_VALUES = 16, 4


@dataclass(frozen=True, eq=False)
class Levelling:
    """How to round the tensors that have outliers. A factor, of 1 or more, divides a channel of the last axis."""

    tensors: frozenset[ir.Expr] = frozenset()  # none of these is rounded as it stands
    float_layers: frozenset[ir.Var] = frozenset()  # by their results
    input_factors: Mapping[ir.Var, np.ndarray] = field(default_factory=dict)  # by the dense layer's result
    result_factors: Mapping[ir.Var, np.ndarray] = field(default_factory=dict)


def plan_levelling(graph: Graph, layers: Mapping[ir.Var, Match], peaks: Mapping[ir.Expr, np.ndarray]) -> Levelling:
    """`peaks` has each channel's greatest magnitude, for the layers' tensors and for the inputs of dense layers.

    It declines a tensor that a convolution, an attention or any other costly layer reads or writes.
    """
    touched = {x: [trace_layout(graph, each)[0] for each in (*match.activations, x)] for x, match in layers.items()}
    dense = {x for x, match in layers.items() if product_of(graph, x, match) is not None}
    cheap = {x for x, match in layers.items() if not match.weights and _is_cheap(graph, x, match)}
    fixed = {tensor for x in layers.keys() - dense - cheap for tensor in touched[x]}
    fixed |= {touched[x][-1] for x in dense if graph.producer(x, "clip")}  # its limits are the same for all channels
    tensors = frozenset(
        tensor
        for x in layers
        for tensor in touched[x]
        if tensor in peaks  # the source of a layer's result, if that ends in a reshape, may have no other reader
        if tensor not in fixed and not graph.producer(tensor, "dequantize")
        if peaks[tensor].max() > _OUTLIER_PEAK * _typical(peaks[tensor])
    )
    if all(peaks[tensor].max() <= _SUSPECT_PEAK * _typical(peaks[tensor]) for tensor in tensors):
        return Levelling()
    uses = Counter(operand for value in graph.bindings.values() for operand in operands(value))
    input_factors, result_factors = {}, {}
    for x in dense:
        (activation,), (weight,) = layers[x].activations, layers[x].weights
        if touched[x][0] in tensors:
            input_factors[x] = np.ones(len(peaks[activation]), np.float32)
            # Factors would spoil weights that are quantised already, shared between layers, or a codebook.
            if (values := literal(weight.value)) is not None and uses[weight.value] == 1:
                matrix = values.reshape(values.shape[-2:])
                if not _is_codebook(matrix):
                    input_factors[x] = _input_factors(peaks[activation], matrix)
        if touched[x][-1] in tensors:
            result_factors[x] = _factors(peaks[x], _LEVELLED_PEAK * _typical(peaks[x]))
    float_layers = frozenset(x for x in cheap if not tensors.isdisjoint(touched[x]))
    return Levelling(tensors, float_layers, input_factors, result_factors)


def product_of(graph: Graph, result: ir.Var, match: Match) -> ir.Var | None:
    """The matrix product in a dense layer; None for other layers."""
    if len(match.activations) != 1 or len(match.weights) != 1 or not tensor_shape(result):
        return None
    expected = (match.activations[0], match.weights[0].value)
    for variable in variables_of_layer(graph, result, match):
        call = graph.producer(variable, "matmul")
        if call and all(a.same_as(b) for a, b in zip(call.args, expected, strict=True)):
            return variable
    return None


def _is_cheap(graph: Graph, result: ir.Var, match: Match) -> bool:
    return all(
        operator_name(graph.bindings[variable]) in _CHEAP_OPERATORS or real_constant(graph, variable) is not None
        for variable in variables_of_layer(graph, result, match)
    )


def _typical(peaks: np.ndarray) -> float:
    """The median of the channels that are ever used."""
    return float(np.median(peaks[peaks > 0])) if peaks.any() else math.inf


def _factors(peaks: np.ndarray, limit: float) -> np.ndarray:
    return np.maximum(peaks / limit, 1).astype(np.float32)


def _input_factors(peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A row of weights [depth, outputs] grows to the typical row's size at no cost.

    Beyond that it loses the precision that the input gains, so the two share a great excess equally.
    """
    typical, rows = _typical(peaks), np.abs(weights).max(1)
    whole = _factors(peaks, _LEVELLED_PEAK * typical)
    shared = _factors(peaks, math.sqrt(typical * float(peaks.max() or 1)))
    free = np.divide(_typical(rows), rows, out=np.full_like(rows, np.inf), where=rows > 0)
    return np.minimum(whole, np.maximum(shared, free))


def _is_codebook(weights: np.ndarray) -> bool:
    if len(weights) <= _CODEBOOK_VALUES:
        return False
    padded = np.pad(weights.T, ((0, 0), (0, -len(weights) % _CODEBOOK_RUN)), mode="edge")
    runs = np.sort(padded.reshape(-1, _CODEBOOK_RUN))
    return bool((np.count_nonzero(np.diff(runs), axis=1) < _CODEBOOK_VALUES).all())
