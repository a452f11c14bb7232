"""What the cache's operators compute, in Relax that stock TVM can run.

Here a cache is plainly [heads, positions, columns]. The kernels keep the same elements in an order of their own.
"""

import math

import numpy as np
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, constant
from tvm_tiny.relay_passes.graph.quantised import dequantize, quantize
from tvm_tiny.schedules.attention.numerics import Rounding, Softmax
from tvm_tiny.schedules.attention.view import View
from tvm_tiny.schedules.decoding.attention import CachedHeads
from tvm_tiny.schedules.decoding.cache import Cache, CacheWrite
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation


def cache_type(cache: Cache) -> relax.TensorType:
    return relax.TensorType(cache.shape, cache.dtype)


def write_definition(write: CacheWrite) -> relax.Function:
    cache = write.cache
    old, source, position = ir.Var("cache", cache_type(cache)), _source(write.source_size, cache), _position()
    new = _heads(source, write.view, np.minimum(np.arange(cache.shape[2]), cache.columns - 1))
    is_here = relax.op.equal(constant(np.arange(cache.shape[1], dtype=np.int32)[:, None]), position)
    return FunctionBuilder().finish([old, source, position], relax.op.where(is_here, new, old))


def attention_definition(
    heads: CachedHeads, softmax: Softmax, quantisations: tuple[Quantisation, ...] = ()
) -> relax.Function:
    """`quantisations` are those of the queries, keys, values and result, if they are int8."""
    caches = (heads.keys, heads.values)
    source, position = _source(heads.source_size, heads.keys), _position()
    stored = [ir.Var(name, cache_type(cache)) for name, cache in zip(("keys", "values"), caches, strict=True)]
    operands = [_heads(source, heads.queries, np.arange(heads.keys.columns))]
    for tensor, cache in zip(stored, caches, strict=True):
        used = relax.op.strided_slice(tensor, [1, 2], [0, 0], [cache.context, cache.columns])
        operands.append(relax.op.take(used, constant(heads.groups), 0))
    queries, keys, values = map(dequantize, operands, quantisations) if quantisations else operands

    scores = _times(relax.op.matmul(queries, relax.op.permute_dims(keys, [0, 2, 1])), softmax.gain)
    scores = _rounded(_times(_rounded(scores, softmax.score_rounding), softmax.late_gain), softmax.masked_rounding)
    behind = relax.op.subtract(position, constant(np.arange(heads.keys.context, dtype=np.int32)))
    is_seen = relax.op.logical_and(
        relax.op.greater_equal(behind, constant(np.int32(0))),
        relax.op.less(behind, constant(np.int32(heads.most_keys))),
    )
    weights = relax.op.nn.softmax(relax.op.where(is_seen, scores, constant(np.float32(-math.inf))))
    mixed = relax.op.matmul(_rounded(weights, softmax.probability_rounding), values)
    result = relax.op.reshape(mixed, (heads.heads, heads.values.columns))
    return FunctionBuilder().finish(
        [source, *stored, position], quantize(result, quantisations[3]) if quantisations else result
    )


def _source(size: int, cache: Cache) -> ir.Var:
    return ir.Var("source", relax.TensorType((size,), cache.dtype))


def _position() -> ir.Var:
    return ir.Var("position", relax.TensorType((1,), "int32"))


def _heads(source: ir.Var, view: View, columns: np.ndarray) -> ir.Expr:
    """[heads, 1, columns]"""
    return relax.op.take(source, constant(view.starts[:, None, None] + columns.astype(np.int32)), 0)


def _times(value: ir.Expr, factor: float) -> ir.Expr:
    return relax.op.multiply(value, constant(np.float32(factor)))


def _rounded(value: ir.Expr, rounding: Rounding | None) -> ir.Expr:
    if rounding is None:
        return value
    index = relax.op.add(relax.op.astype(quantize(value, rounding.first), "int32"), constant(np.int32(128)))
    return relax.op.take(constant(rounding.steps.astype(np.float32) * np.float32(rounding.step)), index, 0)
