"""Turns sequences of tokens into samples of a step whose attention is cut out, by running it in float."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.composite import called_operators
from tvm_tiny.relay_passes.graph.dataflow import Graph, tensor_shape
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.stock_execution import exposing, run_each
from tvm_tiny.schedules.decoding.attention import CachedHeads
from tvm_tiny.schedules.decoding.cache import CacheWrite
from tvm_tiny.schedules.decoding.float_attention import FloatCachedAttention
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .attach_cache import AttachCache, Quantisations
from .one_position import Step


@dataclass(frozen=True, eq=False)
class StepSamples:
    inputs: tuple[np.ndarray, ...]  # an array for each input of the step, tokens first
    quantisations: tuple[Quantisations, ...]  # that cover what each attention read and gave


def step_samples(step: Step, sequences: Sequence[np.ndarray]) -> StepSamples:
    """A sample for each token of each sequence."""
    token = step.module["main"].params[0]
    tokens = np.concatenate(sequences).astype(dtype_of(token)).reshape(-1, *tensor_shape(token))
    positions = np.concatenate([np.arange(len(ids), dtype=np.int32) for ids in sequences])[:, None]
    if not step.attentions:
        return StepSamples((tokens, positions), ())
    in_float = AttachCache(step.attentions, max(map(len, sequences)), keep_float=["*"])
    module = ir.transform.Sequential([in_float])(step.module)
    graph = Graph(module["main"])
    operators = called_operators(module, graph)
    writes = [x for x, operator in operators.items() if isinstance(operator, CacheWrite)]
    layers = {x: operator.heads for x, operator in operators.items() if isinstance(operator, FloatCachedAttention)}
    caches = [np.zeros(tensor_shape(x), np.float32) for x in writes]
    results = [np.empty((len(tokens), *tensor_shape(x)), np.float32) for x in layers]
    limits = np.zeros((len(layers), 4, 2))
    watched = exposing(module, [*writes, *layers, *(graph.bindings[x].args[0] for x in layers)])

    # Every sample is a view of the same caches, which are brought up to date before the next one is read.
    shared = [np.broadcast_to(cache, (len(tokens), *cache.shape)) for cache in caches]
    for index, outputs in enumerate(run_each(watched, [tokens, positions, *shared])):
        position = positions[index, 0]
        for cache, written in zip(caches, outputs, strict=False):
            cache[:, position] = written[:, position]
        for layer, heads in enumerate(layers.values()):
            result, source = outputs[len(writes) + layer :: len(layers)]
            results[layer][index] = result
            keys, values = (cache[:, position] for cache in caches[2 * layer : 2 * layer + 2])
            for ends, array in zip(limits[layer], (_queries(heads, source), keys, values, result), strict=True):
                ends[:] = np.minimum(ends[0], array.min()), np.maximum(ends[1], array.max())

    for attention, ends in zip(step.attentions, limits, strict=True):
        if not np.isfinite(ends).all():
            raise ModelError(f"Calibration found NaN in {attention.name!r}. Check the weights before it.")
    quantisations = tuple(tuple(_covering(*ends) for ends in layer) for layer in limits)
    return StepSamples((tokens, positions, *results), quantisations)


def _queries(heads: CachedHeads, source: np.ndarray) -> np.ndarray:
    return source[heads.queries.starts[:, None] + np.arange(heads.keys.columns)]


def _covering(low: float, high: float) -> Quantisation:
    scale = float(np.float32(max((high - low) / 255, 1e-30))) if high > low else 1.0
    return Quantisation(scale, int(np.clip(round(-128 - low / scale), -128, 127)))
