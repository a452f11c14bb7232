"""A channels-last maximum or average pool in one or two dimensions."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, Node, operator_name, tensor_shape
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.linear.patches import Patches, Sweep
from tvm_tiny.schedules.pooling.operator import Pool
from tvm_tiny.schedules.pooling.windows import Average

from .match import Match


def match_pooling(graph: Graph, result: ir.Var) -> Match | None:
    """Takes a ReLU that follows too.

    Declines dilation, windows of nothing but padding, and an average that counts padding but overhangs it.
    """
    relu = graph.producer(result, "nn.relu")
    pooled = relu.args[0] if relu and len(graph.users(relu.args[0])) == 1 else result
    call = graph.producer(pooled, "nn.max_pool1d", "nn.max_pool2d", "nn.avg_pool1d", "nn.avg_pool2d")
    patches = _windows(call, tensor_shape(result)) if call else None
    if not (call and patches):
        return None
    is_maximum = "max" in operator_name(call)

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Pool | None:
        (source,) = inputs
        if is_maximum:
            table = None if source == output else output.quantise(source.dequantise(np.arange(-128, 128)))
            return Pool(patches, None, source.zero_point if relu else -128, table=table)
        gain, counts_padding = source.scale / output.scale, bool(call.attrs.count_include_pad)
        average = Average.of(patches, gain, source.zero_point, output.zero_point, counts_padding)
        return Pool(patches, average, output.zero_point if relu else -128) if average else None

    return Match((call.args[0],), build, keeps_quantisation=is_maximum)


def _windows(call: Node, shape: Sequence[int]) -> Patches | None:
    attrs, (images, *sizes, channels) = call.attrs, tensor_shape(call.args[0])
    if {attrs.layout, attrs.out_layout} not in ({"NWC"}, {"NHWC"}) or 0 in sizes:
        return None
    before, after = list(attrs.padding)[: len(sizes)], list(attrs.padding)[len(sizes) :]
    axes = zip(sizes, attrs.pool_size, attrs.strides, attrs.dilation, before, after, strict=True)
    sweeps = []
    for axis, positions in zip(axes, shape[1:-1], strict=True):
        sweep = Sweep(*map(int, axis))
        last = (positions - 1) * sweep.stride - sweep.before
        if sweep.dilation != 1 or not 0 <= sweep.before < sweep.taps or last >= sweep.size:
            return None
        if positions > sweep.positions and attrs.count_include_pad and "avg" in operator_name(call):
            return None
        sweeps.append(dataclasses.replace(sweep, after=last + sweep.taps - sweep.size))  # ceil_mode may add one
    return Patches(images, sweeps[0] if len(sweeps) == 2 else Sweep(1, 1), sweeps[-1], channels)
