"""Reading and writing the quantize and dequantize calls that mark int8 tensors."""

from dataclasses import dataclass

import numpy as np
from tvm import ir, relax

from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .dataflow import Graph, Node, is_tensor, literal, operator_name
from .evaluation import layout_step, quantisation_arrays, trace_layout


@dataclass(frozen=True, eq=False)
class QuantisedConstant:
    """real = scales * integers. Both have the constant's full shape, and the zero point is already subtracted."""

    integers: np.ndarray  # int64
    scales: np.ndarray  # float32


def int8_quantisation(call: Node | None) -> Quantisation | None:
    """The parameters of a quantize or dequantize between float32 and int8, if they are one constant pair."""
    if call is None:
        return None
    real, integer = (call.args[0], call) if operator_name(call) == "quantize" else (call, call.args[0])
    parameters = quantisation_arrays(call)
    if not (parameters and is_tensor(real, "float32") and is_tensor(integer, "int8")):
        return None
    scale, zero = parameters
    return Quantisation(float(scale), int(zero)) if scale.size == zero.size == 1 else None


def quantised_constant(graph: Graph, value: ir.Expr) -> QuantisedConstant | None:
    source, arrange = trace_layout(graph, value)
    call = graph.producer(source, "dequantize")
    stored = literal(call.args[0]) if call else None
    parameters = quantisation_arrays(call) if call else None
    if stored is None or parameters is None or stored.dtype.kind not in "iu":
        return None
    scale, zero = parameters
    return QuantisedConstant(arrange(stored.astype(np.int64) - zero), arrange(np.broadcast_to(scale, stored.shape)))


def quantize(value: ir.Expr, quantisation: Quantisation) -> ir.Expr:
    return relax.op.quantize(value, *_parameters(quantisation), out_dtype="int8")


def dequantize(value: ir.Expr, quantisation: Quantisation) -> ir.Expr:
    return relax.op.dequantize(value, *_parameters(quantisation), out_dtype="float32")


def _parameters(quantisation: Quantisation) -> tuple[ir.Expr, ir.Expr]:
    return relax.const(quantisation.scale, "float32"), relax.const(quantisation.zero_point, "int8")


def quantisations_of_uses(graph: Graph, value: ir.Var, operator: str) -> set[Quantisation | None]:
    """Those of the calls of `operator` that read the value, perhaps rearranged. None stands for any other reader."""
    found: set[Quantisation | None] = set()
    for user in graph.users(value):
        if layout_step(graph, user):
            found |= quantisations_of_uses(graph, user, operator)
        else:
            found.add(int8_quantisation(graph.producer(user, operator)))
    return found
