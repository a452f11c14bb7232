"""Any function of one int8 value, such as SiLU or GELU in whatever spelling."""

import math
from collections.abc import Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, literal, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import ELEMENTWISE, evaluate_elementwise, real_constant, tensor_operands
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.schedules.elementwise.table import Table
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .float_activation import float_activation
from .match import Match


def match_table(graph: Graph, result: ir.Var) -> Match | None:
    """Takes the longest run of elementwise operators, inner roundings included, that has a single source."""
    found = _longest_run(graph, result)
    if found is None:
        return None
    source, run = found

    def evaluate(values: dict[ir.Expr, np.ndarray]) -> np.ndarray:
        for variable in (variable for variable in run if variable not in values):
            call = graph.bindings[variable]
            arrays = [values[x] if x in values else _scalar(graph, x) for x in tensor_operands(call)]
            values[variable] = evaluate_elementwise(call, [array for array in arrays if array is not None])
        return values[result]

    def build(inputs: Sequence[Quantisation], output: Quantisation) -> Table | None:
        steps = np.arange(-128, 128, dtype=np.int8)
        values = evaluate({source: inputs[0].dequantise(steps), graph.bindings[source].args[0]: steps})
        # A NaN, as from the root of a negative number, has no int8 value. ONNX leaves it undefined too.
        entries = output.quantise(np.nan_to_num(values, nan=-np.inf))
        return Table(math.prod(tensor_shape(result)), entries)

    after = [variable for variable in run if not variable.same_as(source)]
    return Match((source,), build, build_float=lambda: float_activation(graph, after, lambda x: evaluate({source: x})))


def _scalar(graph: Graph, value: ir.Expr) -> np.ndarray | None:
    array = real_constant(graph, value) if math.prod(tensor_shape(value)) == 1 else None
    return None if array is None else array.reshape(())


def _longest_run(graph: Graph, result: ir.Var) -> tuple[ir.Expr, list[ir.Var]] | None:
    """The source, and the variables after it in the order that they are computed.

    A source that is dequantised int8 is in the run too, along with any other dequantisation of the same tensor.
    """
    frontier: set[ir.Expr] = {result}
    run: list[ir.Var] = []
    best = None
    starts_at_int8 = passes_shared = False
    while bound := [variable for variable in frontier if variable in graph.bindings]:
        latest = max(bound, key=graph.position)
        call = graph.producer(latest, *ELEMENTWISE)
        if call is None or tensor_shape(latest) != tensor_shape(result):
            break
        is_int8 = int8_quantisation(graph.producer(latest, "dequantize")) is not None
        if not latest.same_as(result) and not set(graph.users(latest)) <= set(run):
            if not is_int8:
                break
            passes_shared = True
        run.append(latest)
        frontier = (frontier - {latest}) | {x for x in tensor_operands(call) if _scalar(graph, x) is None}
        if any(literal(x) is not None for x in frontier):
            break
        if len(frontier) != 1:
            continue
        (source,) = frontier
        if is_int8 and source.same_as(call.args[0]):
            best, starts_at_int8 = (latest, run[::-1]), True
            if passes_shared:  # the tensor exists anyway, and an earlier one would have to be kept for longer
                break
        elif not starts_at_int8 and is_tensor(source, "float32") and tensor_shape(source) == tensor_shape(result):
            best = (source, run[::-1])
    return best
