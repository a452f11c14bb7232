"""Quantises a float model to int8, from the values that it takes on sample inputs."""

import math
from collections.abc import Sequence

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.schedules.quantisation import Quantisation

from .errors import ModelError
from .evaluation import real_constant, trace_layout
from .graph import (
    Graph,
    constant,
    is_tensor,
    literal,
    operands,
    operator_name,
    rewrite,
    substitute,
    variables_in,
    with_main,
)
from .graph_pass import graph_pass
from .kept_layers import is_kept_in_float
from .patterns import Match, matches
from .quantised import dequantize, int8_quantisation, quantize
from .stock_execution import exposing, run_each

_MASK_MAGNITUDE = 1e8  # no activation is this large, but a tensor that has had a mask added is
_WEIGHT_SCALE_SPREAD = 2**12  # a nearly dead channel must not get a scale at which its bias overflows


@graph_pass()
class QuantiseByCalibration:
    """Puts quantize and dequantize around each layer that has an integer kernel, as a QDQ file has them.

    Activations get one scale and zero point from their least and greatest value. Weights get a scale a channel
    and no zero point, which keeps zeros zero and equal values equal, and so keeps sparse and codebook weights.
    It leaves alone arithmetic on masks, and tensors that are quantised already.
    """

    def __init__(self, samples: Sequence[np.ndarray], keep_float: Sequence[str] = ()) -> None:
        self.samples, self.keep_float = samples, keep_float

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph = Graph(module["main"])
        layers = {v: m for v, m in _find_layers(graph).items() if not is_kept_in_float(graph, v, m, self.keep_float)}
        sources = {result: [trace_layout(graph, x)[0] for x in match.activations] for result, match in layers.items()}
        tensors = list(dict.fromkeys(x for result in layers for x in (*sources[result], result)))
        ranges = self._ranges(module, graph, tensors)

        chosen: dict[ir.Expr, Quantisation] = {}
        weights: dict[ir.Expr, ir.Expr] = {}
        for result, match in reversed(layers.items()):
            if all(max(-ranges[x][0], ranges[x][1]) < _MASK_MAGNITUDE for x in (*sources[result], result)):
                chosen |= {x: _covering(*ranges[x]) for x in (*sources[result], result) if x not in chosen}
                if match.keeps_quantisation and _is_within(ranges[result], ranges[sources[result][0]]):
                    first = sources[result][0]
                    chosen[result] = int8_quantisation(graph.producer(first, "dequantize")) or chosen[first]
                weights |= {
                    w.value: _quantise_weight(w.value, w.axis) for w in match.weights if literal(w.value) is not None
                }
        _share_across_concats(graph, chosen)
        return with_main(module, _insert_conversions(graph, chosen, weights))

    def _ranges(self, module: ir.IRModule, graph: Graph, tensors: list[ir.Expr]) -> dict[ir.Expr, tuple[float, float]]:
        constants = {x: array for x in tensors if (array := real_constant(graph, x)) is not None}
        variables = [x for x in tensors if x not in constants]
        ranges = _measure_ranges(module, variables, self.samples) if variables else {}
        for tensor, (low, _) in sorted(ranges.items(), key=lambda item: graph.position(item[0])):
            if math.isnan(low):
                raise ModelError(
                    f"Calibration found NaN in {tensor.name!r}. "
                    "Check the calibration samples and the weights before it."
                )
        return ranges | {x: (float(array.min()), float(array.max())) for x, array in constants.items()}


def _measure_ranges(
    module: ir.IRModule, tensors: Sequence[ir.Var], samples: Sequence[np.ndarray]
) -> dict[ir.Var, tuple[float, float]]:
    """Each tensor's least and greatest value; NaN if it held one."""
    lows, highs = np.full(len(tensors), np.inf), np.full(len(tensors), -np.inf)
    for arrays in run_each(exposing(module, tensors), samples):
        lows = np.minimum(lows, [array.min() for array in arrays])
        highs = np.maximum(highs, [array.max() for array in arrays])
    return {tensor: (float(low), float(high)) for tensor, low, high in zip(tensors, lows, highs, strict=True)}


def _find_layers(graph: Graph) -> dict[ir.Var, Match]:
    """From the output backwards, so that each layer takes as much as it can."""
    signals = _signals(graph)
    layers, needed = {}, set(variables_in(graph.result))
    for variable, value in reversed(graph.bindings.items()):
        if variable not in needed:
            continue
        is_candidate = variable in signals and operator_name(value) != "dequantize"
        for match in matches(graph, variable) if is_candidate else ():
            if all(x in signals or real_constant(graph, x) is not None for x in match.activations):
                layers[variable] = match
                value = ir.Tuple([*match.activations, *match.extras])
                break
        needed.update(variables_in(value))
    return layers


def _signals(graph: Graph) -> set[ir.Expr]:
    """The values that carry activations, as opposed to those made from integer inputs alone, such as masks."""
    signals = {parameter for parameter in graph.function.params if is_tensor(parameter, "float32")}
    for variable, value in graph.bindings.items():
        name = operator_name(value)
        is_origin = (
            name in ("take", "dequantize", "matmul", "nn.conv1d", "nn.conv2d")
            and real_constant(graph, variable) is None
        )
        if name == "take":
            is_origin = is_origin and real_constant(graph, operands(value)[0]) is not None
        if is_origin or any(used in signals for used in variables_in(value)):
            signals.add(variable)
    return signals


def _share_across_concats(graph: Graph, chosen: dict[ir.Expr, Quantisation]) -> None:
    """A part that goes nowhere else is rounded only once, and is then just copied."""
    for variable in reversed(graph.bindings):
        if variable in chosen and (call := graph.producer(variable, "concat")):
            chosen |= {x: chosen[variable] for x in operands(call.args[0]) if x in chosen and len(graph.users(x)) == 1}


def _is_within(inner: tuple[float, float], outer: tuple[float, float]) -> bool:
    """Give or take float rounding. Every quantisation also covers zero."""
    return min(outer[0], 0.0) * 1.001 <= inner[0] and inner[1] <= max(outer[1], 0.0) * 1.001


def _covering(low: float, high: float) -> Quantisation:
    """The finest steps that reach both ends and represent zero exactly."""
    low, high = min(low, 0.0), max(high, 0.0)
    scale = float(np.float32(max((high - low) / 255, 1e-30))) if high > low else 1.0
    return Quantisation(scale, int(np.clip(round(-128 - low / scale), -128, 127)))


def _quantise_weight(weight: ir.Expr, axis: int) -> ir.Expr:
    values = weight.value.numpy()
    peaks = np.abs(values).max(tuple(a for a in range(values.ndim) if a != axis % values.ndim), keepdims=True)
    scales = (np.maximum(peaks, (peaks.max() or 1.0) / _WEIGHT_SCALE_SPREAD) / 127).astype(np.float32)
    integers = np.rint(values / scales).astype(np.int8)
    return relax.op.dequantize(
        constant(integers), constant(scales.reshape(-1)), constant(np.zeros(scales.size, np.int8)), axis
    )


def _insert_conversions(
    graph: Graph, chosen: dict[ir.Expr, Quantisation], weights: dict[ir.Expr, ir.Expr]
) -> relax.Function:
    rounded = {x: dequantize(quantize(x, q), q) for x, q in chosen.items() if not graph.producer(x, "dequantize")}
    at_source = {x: new for x, new in rounded.items() if x not in graph.bindings} | weights

    def convert(graph: Graph, variable: ir.Var) -> ir.Expr:
        value = substitute(graph.bindings[variable], at_source)
        return substitute(rounded[variable], {variable: value}) if variable in rounded else value

    return rewrite(graph.function, convert)
