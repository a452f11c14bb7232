"""Gives the operators that only move int8 a tuned kernel, which copies whole words or vectors."""

import math

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.composite import call_composite
from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    FunctionBuilder,
    Graph,
    is_tensor,
    literal,
    operands,
    rewrite,
    substitute,
    tensor_shape,
    with_main,
    with_operands,
)
from tvm_tiny.relay_passes.graph.evaluation import layout_step
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.movement.copies import Block, stand_in
from tvm_tiny.schedules.movement.rearrange import Pick, Rearrange

_SHORTEST_RUN = 4  # bytes of a slice or transpose; with fewer, TVM's own loops do about as well

Copy = tuple[Rearrange | Pick, list[ir.Expr]]  # and its arguments


@graph_pass()
class RecogniseCopies:
    """Takes concatenation, padding with a constant, slices, transposes, and `take` with constant indices.

    It declines other types, empty tensors, reversed axes, and what is only a reshape, which costs nothing.
    """

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        builder = relax.BlockBuilder(module.clone())

        def recognise(graph: Graph, variable: ir.Var) -> ir.Expr | None:
            if not is_tensor(variable, "int8") or variable.ty.shape is None or not _size(variable):
                return None
            found = next(filter(None, (find(graph, variable) for find in (_joined, _padded, _picked, _viewed))), None)
            if found is None:
                return None
            operator, arguments = found
            definition = _definition(graph, variable, arguments)
            return call_composite(builder, definition, operator, f"copy_{graph.position(variable)}", arguments)

        main = rewrite(module["main"], recognise)
        return with_main(builder.get(), main)


def _size(value: ir.Expr) -> int:
    return math.prod(tensor_shape(value))


def _joined(graph: Graph, variable: ir.Var) -> Copy | None:
    call = graph.producer(variable, "concat")
    if call is None or not isinstance(call.args[0], ir.Tuple) or not all(map(_size, parts := operands(call.args[0]))):
        return None
    axis = call.attrs.axis or 0
    ends = np.cumsum([tensor_shape(part)[axis] for part in parts])
    places = np.split(stand_in(*tensor_shape(variable)), ends[:-1], axis)
    blocks = tuple(Block.between(stand_in(*place.shape), place) for place in places)
    return Rearrange(tuple(map(_size, parts)), blocks, _size(variable)), parts


def _padded(graph: Graph, variable: ir.Var) -> Copy | None:
    call = graph.producer(variable, "nn.pad")
    if call is None or call.attrs.pad_mode != "constant" or call.attrs.pad_value not in range(-128, 128):
        return None
    source, widths = call.args[0], [int(width) for width in call.attrs.pad_width]
    if min(widths, default=-1) < 0 or not _size(source):
        return None
    inside = tuple(slice(before, before + size) for before, size in zip(widths[::2], tensor_shape(source), strict=True))
    block = Block.between(stand_in(*tensor_shape(source)), stand_in(*tensor_shape(variable))[inside])
    return Rearrange((_size(source),), (block,), _size(variable), int(call.attrs.pad_value)), [source]


def _picked(graph: Graph, variable: ir.Var) -> Copy | None:
    call = graph.producer(variable, "take")
    if call is None or (indices := literal(call.args[1])) is None:
        return None
    shape = tensor_shape(call.args[0])
    axis = (call.attrs.axis or 0) % len(shape)
    if indices.min() < 0 or indices.max() >= shape[axis]:
        return None
    flat = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    return Pick(flat, indices.astype(np.int32).reshape(-1)), call.args[:1]


def _viewed(graph: Graph, variable: ir.Var) -> Copy | None:
    if graph.producer(variable, "take", *RESHAPES) or not (step := layout_step(graph, variable)):
        return None
    source, arrange = step
    view = arrange(stand_in(*tensor_shape(source)))
    if view.shape != tensor_shape(variable) or min(view.strides, default=-1) < 0:
        return None
    block = Block.between(view, stand_in(*view.shape))
    if block.run_bytes < _SHORTEST_RUN or block.run_bytes == _size(source) == _size(variable):
        return None
    return Rearrange((_size(source),), (block,), _size(variable)), [source]


def _definition(graph: Graph, variable: ir.Var, arguments: list[ir.Expr]) -> relax.Function:
    value = graph.bindings[variable]
    if isinstance(value, ir.TupleGetItem):  # a part of a split
        value = with_operands(value, [graph.bindings[value.tuple_value]])
    parameters = [ir.Var(f"x{index}", argument.ty) for index, argument in enumerate(arguments)]
    return FunctionBuilder().finish(parameters, substitute(value, dict(zip(arguments, parameters, strict=True))))
