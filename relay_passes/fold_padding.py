"""Folds explicit padding into the convolution that follows it."""

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name, rewrite_repeatedly, with_main, with_operands
from tvm_tiny.relay_passes.graph.evaluation import permutation
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation

_CONVOLUTIONS = {"nn.conv1d": relax.op.nn.conv1d, "nn.conv2d": relax.op.nn.conv2d}


@graph_pass()
class FoldPadding:
    """Looks through transposes, and through int8 conversions, since those represent zero exactly.

    It declines padding with anything but zero, and padding of the batch or the channels.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite_repeatedly(module["main"], _fold))


def _fold(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.producer(variable, *_CONVOLUTIONS)
    found = _without_padding(graph, call.args[0], 0) if call else None
    if not (call and found):
        return None
    (data, widths), attrs = found, call.attrs
    spatial = [attrs.data_layout.index(axis) for axis in "HW" if axis in attrs.data_layout]
    if np.delete(widths, spatial, 0).any():
        return None
    return _CONVOLUTIONS[operator_name(call)](
        data,
        call.args[1],
        strides=list(attrs.strides),
        padding=(widths[spatial].T.reshape(-1) + [int(width) for width in attrs.padding]).tolist(),
        dilation=list(attrs.dilation),
        groups=attrs.groups,
        data_layout=attrs.data_layout,
        kernel_layout=attrs.kernel_layout,
        out_layout=attrs.out_layout,
        out_dtype=str(variable.ty.dtype),
    )


def _without_padding(graph: Graph, value: ir.Expr, fill: int) -> tuple[ir.Expr, np.ndarray] | None:
    """If the value has been padded with `fill`: the value without that, and the widths [axis, (before, after)]."""
    if pad := graph.producer(value, "nn.pad"):
        widths = np.reshape([int(width) for width in pad.attrs.pad_width], (-1, 2))
        is_plain = pad.attrs.pad_mode == "constant" and pad.attrs.pad_value == fill and widths.min() >= 0
        return (pad.args[0], widths) if is_plain else None
    call = graph.producer(value, "permute_dims", "quantize", "dequantize")
    if call is None:
        return None
    name, axes = operator_name(call), list(range(call.ty.ndim))
    if name == "permute_dims":
        axes = permutation(call)
    else:
        quantisation = int8_quantisation(call)
        if quantisation is None or (name == "quantize" and fill != quantisation.zero_point):
            return None
        fill = 0 if name == "quantize" else quantisation.zero_point
    found = _without_padding(graph, call.args[0], fill)
    return (with_operands(call.call, [found[0], *call.args[1:]]), found[1][axes]) if found else None
