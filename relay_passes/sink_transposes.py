"""Moves transposes towards the output until they meet and cancel."""

import math

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    Graph,
    operator_name,
    rewrite,
    rewrite_repeatedly,
    substitute,
    tensor_shape,
    with_main,
)
from tvm_tiny.relay_passes.graph.evaluation import (
    ELEMENTWISE,
    permutation,
    quantisation_arrays,
    real_constant,
    reduced_axes,
    tensor_operands,
)
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass


@graph_pass()
class SinkTransposes:
    """Merges neighbouring transposes, and moves one below an elementwise operator whose other operands are
    constants or transposed alike, a concatenation of such transposes, a slice, padding, a reduction, or a reshape
    that merges axes. It declines where that would need a new transpose at run time. A vector's transpose becomes a
    reshape.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite(rewrite_repeatedly(module["main"], _sink), _reshape_vector))


def _sink(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if name == "permute_dims":
        axes = permutation(call)
        if inner := graph.producer(call.args[0], "permute_dims"):
            return relax.op.permute_dims(inner.args[0], [permutation(inner)[axis] for axis in axes])
        return call.args[0] if axes == sorted(axes) else None
    if name in _SINKERS:
        return _SINKERS[name](graph, call)
    if name not in ELEMENTWISE:
        return None
    moved = tensor_operands(call)
    if name in ("quantize", "dequantize"):
        parameters = quantisation_arrays(call)
        moved = moved[:1] if parameters and parameters[0].size == parameters[1].size == 1 else []
    transposes = [graph.producer(operand, "permute_dims") for operand in moved if real_constant(graph, operand) is None]
    transposes = [t for t in transposes if t and t.ty.ndim == variable.ty.ndim]
    if not transposes:
        return None
    axes = permutation(transposes[0])
    untransposed = {operand: _untranspose(graph, operand, axes) for operand in moved}
    if any(operand is None for operand in untransposed.values()):
        return None
    return relax.op.permute_dims(substitute(call, untransposed), axes)


def _sink_below_reduction(graph: Graph, call: ir.Call) -> ir.Expr | None:
    transpose = graph.producer(call.args[0], "permute_dims")
    if transpose is None:
        return None
    axes = permutation(transpose)
    reduced = sorted(axes[axis] for axis in reduced_axes(call))
    result = getattr(relax.op, operator_name(call))(transpose.args[0], reduced, call.attrs.keepdims)
    kept = [axis for axis in axes if call.attrs.keepdims or axis not in reduced]
    return result if kept == sorted(kept) else relax.op.permute_dims(result, [sorted(kept).index(a) for a in kept])


def _sink_below_slice(graph: Graph, call: ir.Call) -> ir.Expr | None:
    transpose = graph.producer(call.args[0], "permute_dims")
    if transpose is None:
        return None
    axes = permutation(transpose)
    sliced, *limits = ([int(field.value) for field in part.fields] for part in call.args[1:])
    result = relax.op.strided_slice(transpose.args[0], [axes[axis] for axis in sliced], *limits)
    return relax.op.permute_dims(result, axes)


def _sink_below_pad(graph: Graph, call: ir.Call) -> ir.Expr | None:
    transpose = graph.producer(call.args[0], "permute_dims")
    if transpose is None or call.attrs.pad_mode != "constant":
        return None
    axes = permutation(transpose)
    widths = np.reshape([int(width) for width in call.attrs.pad_width], (-1, 2))[np.argsort(axes)]
    padded = relax.op.nn.pad(transpose.args[0], widths.reshape(-1).tolist(), pad_value=call.attrs.pad_value)
    return relax.op.permute_dims(padded, axes)


def _sink_below_take(graph: Graph, call: ir.Call) -> ir.Expr | None:
    transpose = graph.producer(call.args[0], "permute_dims")
    if transpose is None or call.attrs.axis is None or getattr(call.args[1].ty, "ndim", 0) != 1:
        return None
    axes = permutation(transpose)
    taken = relax.op.take(transpose.args[0], call.args[1], axes[call.attrs.axis], call.attrs.mode)
    return relax.op.permute_dims(taken, axes)


def _sink_below_concat(graph: Graph, call: ir.Call) -> ir.Expr | None:
    parts = call.args[0].fields if isinstance(call.args[0], ir.Tuple) else []
    transposes = [transpose for part in parts if (transpose := graph.producer(part, "permute_dims"))]
    if len(transposes) != len(parts) or len({tuple(permutation(transpose)) for transpose in transposes}) != 1:
        return None
    axes = permutation(transposes[0])
    return relax.op.permute_dims(relax.op.concat([t.args[0] for t in transposes], axes[call.attrs.axis]), axes)


def _sink_below_reshape(graph: Graph, call: ir.Call) -> ir.Expr | None:
    """If it only merges axes that were neighbours before the transpose too, as an image's rows and columns are."""
    transpose = graph.producer(call.args[0], "permute_dims")
    if transpose is None or not all(shape := tensor_shape(call)):
        return None
    pending, sizes, firsts = permutation(transpose), tensor_shape(transpose.args[0]), []
    for extent in shape:
        if not pending:
            return None
        first = last = pending.pop(0)
        while math.prod(sizes[first : last + 1]) < extent and pending[:1] == [last + 1]:
            last = pending.pop(0)
        if math.prod(sizes[first : last + 1]) != extent:
            return None
        firsts.append(first)
    if pending or sum(size > 1 for size in shape) == sum(size > 1 for size in sizes):
        return None
    order = np.argsort(firsts)
    merged = relax.op.reshape(transpose.args[0], [shape[axis] for axis in order])
    return relax.op.permute_dims(merged, np.argsort(order).tolist())


_SINKERS = {
    "concat": _sink_below_concat,
    "nn.pad": _sink_below_pad,
    "take": _sink_below_take,
    "reshape": _sink_below_reshape,
    "strided_slice": _sink_below_slice,
    **dict.fromkeys(("max", "mean", "min", "sum"), _sink_below_reduction),
}


def _reshape_vector(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    transpose = graph.producer(variable, "permute_dims")
    if transpose is None or math.prod(shape := tensor_shape(variable)) != max(shape) or not all(shape):
        return None
    return relax.op.reshape(transpose.args[0], shape)


def _untranspose(graph: Graph, operand: ir.Expr, axes: list[int]) -> ir.Expr | None:
    """What gives the operand when it is transposed by `axes`, if that is to be had for free."""
    shape = tensor_shape(operand)
    if (transpose := graph.producer(operand, "permute_dims")) and permutation(transpose) == axes:
        return transpose.args[0]
    if math.prod(shape) == 1:
        return operand
    padded, inverse = (1,) * (len(axes) - len(shape)) + shape, np.argsort(axes).tolist()
    if max(shape) == math.prod(shape):  # a vector: its elements keep their order
        return relax.op.reshape(operand, [padded[axis] for axis in inverse])
    if real_constant(graph, operand) is not None:
        return relax.op.permute_dims(relax.op.reshape(operand, padded), inverse)
    return None
