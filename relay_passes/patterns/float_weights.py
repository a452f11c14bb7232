"""The float operators of the layers that have weights."""

from collections.abc import Callable

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.relay_passes.graph.quantised import quantised_constant
from tvm_tiny.schedules.embedding.operator import Embedding
from tvm_tiny.schedules.floating.convolution import FloatConvolution
from tvm_tiny.schedules.floating.dense import FloatDense
from tvm_tiny.schedules.floating.depthwise import FloatDepthwise
from tvm_tiny.schedules.floating.embedding import FloatEmbedding
from tvm_tiny.schedules.floating.formats import store
from tvm_tiny.schedules.floating.linear import FloatLinear
from tvm_tiny.schedules.floating.stored import Stored
from tvm_tiny.schedules.operator import Operator

from .convolution_geometry import ConvolutionCall
from .epilogue import Epilogue


def float_dense(graph: Graph, rows: int, weight: ir.Expr, epilogue: Epilogue) -> FloatDense | None:
    stored = _stored(graph, weight, lambda array: array.reshape(array.shape[-2:]).T)
    return FloatDense(rows, _linear(stored, epilogue)) if stored else None


def float_convolution(graph: Graph, call: ConvolutionCall, epilogue: Epilogue) -> Operator | None:
    """A row of weights has its channels last or first, whichever keeps together the blocks that make it small."""

    def ordered(axes: list[int]) -> Stored | None:
        return _stored(graph, call.weight, lambda array: array.transpose(axes).reshape(array.shape[axes[0]], -1))

    (outputs, *taps, inputs), patches = call.weight_axes, call.patches
    stored = ordered(call.weight_axes)
    if stored is None:
        return None
    if call.is_depthwise:
        return FloatDepthwise(patches, _linear(stored, epilogue))
    if patches.are_pixels:
        return FloatDense(patches.count, _linear(stored, epilogue, call.groups))
    other = ordered([outputs, inputs, *taps])
    if other and other.nbytes < stored.nbytes:
        return FloatConvolution(patches, _linear(other, epilogue, call.groups), channels_first=True)
    return FloatConvolution(patches, _linear(stored, epilogue, call.groups))


def float_embedding(graph: Graph, table: ir.Expr, lookup: Embedding) -> FloatEmbedding | None:
    """Declines a table that is float32 in the file and has no smaller form: the general path copies its rows."""
    stored = _stored(graph, table, lambda array: array.reshape(lookup.entries, -1))
    if stored is None or not (stored.is_packed or table in graph.bindings):
        return None
    return FloatEmbedding(stored, lookup.count, lookup.id_type, lookup.wraps)


def _stored(graph: Graph, weight: ir.Expr, as_matrix: Callable[[np.ndarray], np.ndarray]) -> Stored | None:
    values = real_constant(graph, weight) if is_tensor(weight, "float32") else None
    if values is None or not values.size:
        return None
    factors = quantised_constant(graph, weight)
    return store(as_matrix(values), (as_matrix(factors.integers), as_matrix(factors.scales)) if factors else None)


def _linear(weights: Stored, epilogue: Epilogue, groups: int = 1) -> FloatLinear:
    return FloatLinear.of(weights, epilogue.gain, epilogue.bias, epilogue.low, epilogue.high, groups)
