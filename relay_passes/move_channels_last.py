"""Gives convolutions, pools and products with weights the layout that the kernels use."""

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, operator_name, rewrite, tensor_shape, with_main
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass

_LAST = {"NCW": "NWC", "NCHW": "NHWC"}
_CONVOLUTIONS = {"nn.conv1d": relax.op.nn.conv1d, "nn.conv2d": relax.op.nn.conv2d}
_POOLS = {f"nn.{name}": getattr(relax.op.nn, name) for name in ("avg_pool1d", "avg_pool2d", "max_pool1d", "max_pool2d")}
_STEPS_TO_SOFTMAX = 8


@graph_pass()
class MoveChannelsLast:
    """Wraps each channels-first convolution or pool in transposes, which SinkTransposes then cancels.

    Weights become a matrix on the right of their product.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(module["main"], _move))


def _move(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if name == "matmul" and is_tensor(variable, "float32"):
        return _with_weights_last(graph, variable)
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


def _with_weights_last(graph: Graph, product: ir.Var) -> ir.Expr | None:
    left, right = graph.bindings[product].args
    if right.ty.ndim == 1 and real_constant(graph, right) is not None:
        return relax.op.reshape(relax.op.matmul(left, relax.op.expand_dims(right, 1)), tensor_shape(product))
    if left.ty.ndim != 2 or real_constant(graph, left) is None or real_constant(graph, right) is not None:
        return None
    if right.ty.ndim == 1:
        return relax.op.matmul(right, relax.op.permute_dims(left))
    if _leads_to_softmax(graph, product):  # attention with learned queries
        return None
    swap = [*range(right.ty.ndim - 2), right.ty.ndim - 1, right.ty.ndim - 2]
    return relax.op.permute_dims(relax.op.matmul(relax.op.permute_dims(right, swap), relax.op.permute_dims(left)), swap)


def _leads_to_softmax(graph: Graph, value: ir.Var) -> bool:
    for _ in range(_STEPS_TO_SOFTMAX):
        if len(users := graph.users(value)) != 1 or graph.producer(value := users[0], "matmul"):
            return False
        if graph.producer(value, "nn.softmax"):
            return True
    return False
