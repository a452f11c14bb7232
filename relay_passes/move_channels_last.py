"""Gives convolutions the layout that the kernels use."""

import tvm
from tvm import ir, relax

from .graph import Graph, operator_name, rewrite, with_main

_LAST = {"NCW": "NWC", "NCHW": "NHWC"}
_CONVOLUTIONS = {"nn.conv1d": relax.op.nn.conv1d, "nn.conv2d": relax.op.nn.conv2d}


@tvm.transform.module_pass(opt_level=0, name="tvm_tiny.MoveChannelsLast")
class MoveChannelsLast:
    """Wraps each channels-first convolution in transposes, which SinkTransposes then cancels."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(module["main"], _move))


def _move(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if (
        name not in _CONVOLUTIONS
        or call.attrs.data_layout not in _LAST
        or call.attrs.out_layout != call.attrs.data_layout
    ):
        return None
    attrs, rank = call.attrs, variable.ty.ndim
    result = _CONVOLUTIONS[name](
        relax.op.permute_dims(call.args[0], [0, *range(2, rank), 1]),
        call.args[1],
        strides=list(attrs.strides),
        padding=list(attrs.padding),
        dilation=list(attrs.dilation),
        groups=attrs.groups,
        data_layout=_LAST[attrs.data_layout],
        kernel_layout=attrs.kernel_layout,
        out_dtype=str(variable.ty.dtype),
    )
    return relax.op.permute_dims(result, [0, rank - 1, *range(1, rank - 1)])
