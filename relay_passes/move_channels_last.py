"""Gives convolutions and pools the layout that the kernels use."""

import tvm
from tvm import ir, relax

from .graph import Graph, operator_name, rewrite, with_main
from .graph_pass import graph_pass

_LAST = {"NCW": "NWC", "NCHW": "NHWC"}
_CONVOLUTIONS = {"nn.conv1d": relax.op.nn.conv1d, "nn.conv2d": relax.op.nn.conv2d}
_POOLS = {f"nn.{name}": getattr(relax.op.nn, name) for name in ("avg_pool1d", "avg_pool2d", "max_pool1d", "max_pool2d")}


@graph_pass()
class MoveChannelsLast:
    """Wraps each channels-first convolution or pool in transposes, which SinkTransposes then cancels."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(module["main"], _move))


def _move(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if name not in _CONVOLUTIONS and name not in _POOLS:
        return None
    attrs, rank = call.attrs, variable.ty.ndim
    layout = attrs.layout if name in _POOLS else attrs.data_layout
    if layout not in _LAST or attrs.out_layout != layout:
        return None
    data = relax.op.permute_dims(call.args[0], [0, *range(2, rank), 1])
    steps = {"strides": list(attrs.strides), "padding": list(attrs.padding), "dilation": list(attrs.dilation)}
    if name in _POOLS:
        result = _POOLS[name](
            data,
            list(attrs.pool_size),
            **steps,
            ceil_mode=attrs.ceil_mode,
            count_include_pad=attrs.count_include_pad,
            layout=_LAST[layout],
        )
    else:
        result = _CONVOLUTIONS[name](
            data,
            call.args[1],
            **steps,
            groups=attrs.groups,
            data_layout=_LAST[layout],
            kernel_layout=attrs.kernel_layout,
            out_dtype=str(variable.ty.dtype),
        )
    return relax.op.permute_dims(result, [0, rank - 1, *range(1, rank - 1)])
