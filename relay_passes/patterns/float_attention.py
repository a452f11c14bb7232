"""Attention between float32 tensors."""

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor
from tvm_tiny.relay_passes.graph.evaluation import trace_layout
from tvm_tiny.schedules.floating.attention import FloatAttention

from .attention import read_attention
from .attention_operands import result_views


def find_float_attention(graph: Graph, value: ir.Var) -> tuple[FloatAttention, list[ir.Expr]] | None:
    """The operator and its arguments, if the value is attention's result or a transpose that merges its heads.

    It declines what the integer pattern declines, and scores or probabilities that are rounded to int8.
    """
    result = trace_layout(graph, value)[0] if graph.producer(value, "permute_dims") else value
    call = read_attention(graph, result, quantised=False) if is_tensor(result, "float32") else None
    if call is None or not all(call.sizes) or not all(is_tensor(x, "float32") for x in call.activations):
        return None
    softmax, destination = call.softmax, result_views(graph, result, quantised=False).get(value)
    if destination is None or softmax.score_rounding or softmax.masked_rounding or softmax.probability_rounding:
        return None
    operator = FloatAttention(
        *call.sizes, call.types, call.views, destination, softmax.gain, softmax.mask, softmax.late_gain, call.is_guarded
    )
    return operator, [*call.stored, *call.extras]
