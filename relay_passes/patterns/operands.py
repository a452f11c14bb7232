"""How the operands of elementwise layers are scaled and broadcast."""

import math

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, Node, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import scalar_constant
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.schedules.elementwise.pairwise import Pairing
from tvm_tiny.schedules.kernel.mask import Mask


def either_order(call: Node | None) -> list[tuple[ir.Expr, ir.Expr]]:
    """The operands of a commutative call, both ways round; nothing for no call."""
    return [(call.args[0], call.args[1]), (call.args[1], call.args[0])] if call else []


def without_factor(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, float]:
    """The value as a tensor times a finite constant other than zero, which may be 1."""
    for tensor, other in either_order(graph.producer(value, "multiply")):
        if (factor := scalar_constant(graph, other)) and math.isfinite(factor):
            return tensor, factor
    quotient = graph.producer(value, "divide")
    if quotient and (divisor := scalar_constant(graph, quotient.args[1])) and math.isfinite(divisor):
        return quotient.args[0], 1 / divisor
    return value, 1.0


def without_broadcast(graph: Graph, value: ir.Expr) -> ir.Expr:
    call = graph.producer(value, "broadcast_to")
    return call.args[0] if call else value


def padded_shape(value: ir.Expr, rank: int) -> tuple[int, ...]:
    """With the leading ones that broadcasting implies."""
    return ((1,) * rank + tensor_shape(value))[value.ty.ndim :]


def pairing(a: ir.Expr, b: ir.Expr, shape: tuple[int, ...]) -> Pairing | None:
    """If a has the result's shape, and b is broadcast along leading axes at most."""
    size, width, b_shape = math.prod(shape), math.prod(tensor_shape(b)), padded_shape(b, len(shape))
    is_trailing = any(b_shape == (1,) * axis + shape[axis:] for axis in range(len(shape) + 1))
    return Pairing(size // width, width) if is_trailing and math.prod(tensor_shape(a)) == size else None


def row_count(mask: ir.Expr, shape: tuple[int, ...]) -> int | None:
    """The number of rows, if the mask is broadcast along trailing axes at most."""
    mask_shape = padded_shape(mask, len(shape))
    is_leading = any(mask_shape == shape[:axis] + (1,) * (len(shape) - axis) for axis in range(len(shape) + 1))
    return math.prod(mask_shape) if is_leading else None


def stored_mask(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, Mask]:
    """The tensor that a kernel should read for a float32 mask, which is its int8 source if it has one."""
    call = graph.producer(value, "dequantize")
    if call and (quantisation := int8_quantisation(call)):
        return call.args[0], Mask("int8", quantisation.scale, quantisation.zero_point)
    return value, Mask()
