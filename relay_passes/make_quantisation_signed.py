"""Turns uint8 activations into int8, which is all that the kernels take."""

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.dataflow import (
    RESHAPES,
    Graph,
    constant,
    is_tensor,
    literal,
    operands,
    operator_name,
    rewrite,
    rewrite_repeatedly,
    substitute,
    with_main,
)
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass

# Each element of the result is one of the first operand's, chosen by its place or its rank.
_PICKING = RESHAPES | {"broadcast_to", "concat", "permute_dims", "strided_slice", "take"}
_PICKING |= {"max", "min", "nn.max_pool1d", "nn.max_pool2d"}


@graph_pass()
class MakeQuantisationSigned:
    """Lowers values and zero points by 128, which is exact. The model's own inputs and outputs stay uint8."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        return with_main(module, rewrite_repeatedly(rewrite(module["main"], _make_signed), _move_conversion))


def _flip(value: ir.Expr, dtype: str) -> ir.Expr:
    """Between int8 and uint8, the offset of 128 is a flip of the top bit."""
    return relax.op.bitwise_xor(relax.op.astype(value, dtype), constant(np.array(128).astype(dtype)))


def _unflipped(graph: Graph, value: ir.Expr) -> ir.Expr | None:
    xor = graph.producer(value, "bitwise_xor")
    cast = graph.producer(xor.args[0], "astype") if xor else None
    mask = literal(xor.args[1]) if xor else None
    return cast.args[0] if cast and mask is not None and mask.shape == () and abs(int(mask)) == 128 else None


def _make_signed(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    call = graph.bindings[variable]
    name = operator_name(call)
    if name not in ("quantize", "dequantize") or (zero := literal(call.args[2])) is None or zero.dtype != np.uint8:
        return None
    parameters = (call.args[1], constant((zero.astype(np.int32) - 128).astype(np.int8)))
    if name == "quantize":
        return _flip(relax.op.quantize(call.args[0], *parameters, call.attrs.axis, "int8"), "uint8")
    stored = literal(call.args[0])
    signed = _flip(call.args[0], "int8") if stored is None else constant((stored ^ 128).view(np.int8))
    return relax.op.dequantize(signed, *parameters, call.attrs.axis, str(variable.ty.dtype))


def _move_conversion(graph: Graph, variable: ir.Var) -> ir.Expr | None:
    """A conversion to uint8 moves down until it meets one back to int8, and both go."""
    call = graph.bindings[variable]
    if operator_name(call) in _PICKING and is_tensor(variable, "uint8"):
        signed = {part: _signed(graph, part) for part in operands(call.args[0]) or call.args[:1]}
        if all(value is not None for value in signed.values()):
            return _flip(substitute(call, signed), "uint8")
    unsigned = _unflipped(graph, variable) if is_tensor(variable, "int8") else None
    return _signed(graph, unsigned) if unsigned is not None and is_tensor(unsigned, "uint8") else None


def _signed(graph: Graph, unsigned: ir.Expr) -> ir.Expr | None:
    """The same as int8, if that is to be had for free."""
    if (stored := literal(unsigned)) is not None:
        return constant((stored ^ 128).view(np.int8))
    signed = _unflipped(graph, unsigned)
    return signed if signed is not None and is_tensor(signed, "int8") else None
