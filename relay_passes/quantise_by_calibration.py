"""Quantises a float model to int8, from the values that it takes on sample inputs."""

import math
from collections.abc import Sequence

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.kept_layers import is_kept_in_float
from tvm_tiny.relay_passes.analysis.outlier_channels import Levelling, plan_levelling, product_of
from tvm_tiny.relay_passes.graph.dataflow import (
    FunctionBuilder,
    Graph,
    constant,
    is_tensor,
    literal,
    operands,
    operator_name,
    substitute,
    tensor_shape,
    variables_in,
    with_main,
    with_operands,
)
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.evaluation import real_constant, trace_layout
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import dequantize, int8_quantisation, quantize
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .patterns import Match, matches
from .stock_execution import exposing, run_all, run_each

_MASK_MAGNITUDE = 1e8  # no activation is this large, but a tensor that has had a mask added is
_WEIGHT_SCALE_SPREAD = 2**12  # a nearly dead channel must not get a scale at which its bias overflows
_TRIAL_SAMPLES = 8
_HARMLESS_ERROR = 0.075  # half of what `verify` allows
_WORTHWHILE_SHARE = 0.7  # of the error, since levelling costs time and RAM

_Ranges = dict[ir.Expr, np.ndarray]  # [2, channels]: the least and greatest value at each index of the last axis


@graph_pass()
class QuantiseByCalibration:
    """Puts quantize and dequantize around each layer that has an integer kernel, as a QDQ file has them.

    Activations get one scale and zero point from their least and greatest value. Weights get a scale a channel
    and no zero point, which keeps zeros zero and equal values equal, and so keeps sparse and codebook weights.
    It leaves alone arithmetic on masks, and tensors that are quantised already.
    Outlier channels are levelled only where a trial on a few samples shows that they spoil the model's outputs.
    """

    def __init__(self, samples: Sequence[np.ndarray], keep_float: Sequence[str] = ()) -> None:
        self.samples, self.keep_float = samples, keep_float

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph = Graph(module["main"])
        layers = {v: m for v, m in _find_layers(graph).items() if not is_kept_in_float(graph, v, m, self.keep_float)}
        tensors = [x for result, match in layers.items() for x in (*_sources(graph, match), result)]
        tensors += [match.activations[0] for x, match in layers.items() if product_of(graph, x, match) is not None]
        ranges = self._ranges(module, graph, list(dict.fromkeys(tensors)))
        layers = {
            result: match
            for result, match in layers.items()
            if all(np.abs(ranges[x]).max() < _MASK_MAGNITUDE for x in (*_sources(graph, match), result))
        }
        plain = with_main(module, _quantise(graph, layers, ranges, Levelling()))
        peaks = {x: np.abs(limits).max(0) for x, limits in ranges.items()}
        levelling = plan_levelling(graph, layers, peaks)
        if not levelling.tensors:
            return plain

        few = [array[:: math.ceil(len(array) / _TRIAL_SAMPLES)] for array in self.samples]
        expected = run_all(module, few)
        plain_error = _output_error(run_all(plain, few), expected)
        if plain_error <= _HARMLESS_ERROR:
            return plain
        levelled = with_main(module, _quantise(graph, layers, ranges, levelling))
        return levelled if _output_error(run_all(levelled, few), expected) < _WORTHWHILE_SHARE * plain_error else plain

    def _ranges(self, module: ir.IRModule, graph: Graph, tensors: list[ir.Expr]) -> _Ranges:
        constants = {x: array for x in tensors if (array := real_constant(graph, x)) is not None}
        variables = [x for x in tensors if x not in constants]
        ranges = _measure_ranges(module, variables, self.samples) if variables else {}
        for tensor in sorted(ranges, key=graph.position):
            if np.isnan(ranges[tensor]).any():
                raise ModelError(
                    f"Calibration found NaN in {tensor.name!r}. "
                    "Check the calibration samples and the weights before it."
                )
        return ranges | {x: np.array([[array.min()], [array.max()]], np.float64) for x, array in constants.items()}


def _measure_ranges(module: ir.IRModule, tensors: Sequence[ir.Var], samples: Sequence[np.ndarray]) -> _Ranges:
    """NaN for a channel that held one."""
    ranges = [np.repeat([[np.inf], [-np.inf]], (tensor_shape(x) or (1,))[-1], 1) for x in tensors]
    for arrays in run_each(exposing(module, tensors), samples):
        for (lows, highs), array in zip(ranges, arrays, strict=True):
            rows = array.reshape(-1, lows.size)
            np.minimum(lows, rows.min(0), out=lows)
            np.maximum(highs, rows.max(0), out=highs)
    return dict(zip(tensors, ranges, strict=True))


def _output_error(actual: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> float:
    """The relative L2 error of the worst output, over the elements that should be finite."""
    errors = [0.0]
    for ours, theirs in zip(actual, expected, strict=True):
        counted = np.abs(theirs.astype(np.float64)) < _MASK_MAGNITUDE
        ours, theirs = (array[counted].astype(np.float64) for array in (ours, theirs))
        errors.append(float(np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) or 1.0)))
    return max(math.inf if math.isnan(error) else error for error in errors)


def _sources(graph: Graph, match: Match) -> list[ir.Expr]:
    return [trace_layout(graph, x)[0] for x in match.activations]


def _quantise(graph: Graph, layers: dict[ir.Var, Match], ranges: _Ranges, levelling: Levelling) -> relax.Function:
    chosen: dict[ir.Expr, Quantisation] = {}
    weights: dict[ir.Expr, ir.Expr] = {}
    for result, match in reversed(layers.items()):
        if result in levelling.float_layers:
            continue
        sources = _sources(graph, match)
        tensors = [x for x in (*sources, result) if trace_layout(graph, x)[0] not in levelling.tensors]
        chosen |= {x: _covering(ranges[x]) for x in tensors if x not in chosen}
        if match.keeps_quantisation and _is_within(ranges[result], ranges[sources[0]]):
            chosen[result] = int8_quantisation(graph.producer(sources[0], "dequantize")) or chosen[sources[0]]
        weights |= {
            w.value: _quantise_weight(values, w.axis) for w in match.weights if (values := literal(w.value)) is not None
        }
    _share_across_concats(graph, chosen)

    rounded = {x: _rounded(x, q) for x, q in chosen.items() if not graph.producer(x, "dequantize")}
    at_source = {x: new for x, new in rounded.items() if x not in graph.bindings} | weights
    products = _levelled_products(graph, layers, ranges, levelling, weights)
    builder = FunctionBuilder()
    for variable, value in graph.bindings.items():
        value = products[variable] if variable in products else substitute(value, at_source)
        if variable in levelling.result_factors:
            value = _levelled_result(builder, variable, value, ranges[variable], levelling.result_factors[variable])
        builder.bind(variable, substitute(rounded[variable], {variable: value}) if variable in rounded else value)
    return builder.finish(graph.function.params, graph.result, graph.function.attrs)


def _levelled_products(
    graph: Graph, layers: dict[ir.Var, Match], ranges: _Ranges, levelling: Levelling, weights: dict[ir.Expr, ir.Expr]
) -> dict[ir.Expr | None, ir.Expr]:
    """x @ W as round(x / factors) @ (factors * W). Layers with the same x and factors share the first half."""
    products, inputs = {}, {}
    for result, factors in levelling.input_factors.items():
        match, is_scaled = layers[result], bool((factors > 1).any())
        (x,), (weight,) = match.activations, match.weights
        if (key := (x, factors.tobytes())) not in inputs:
            scaled = relax.op.multiply(x, constant(1 / factors)) if is_scaled else x
            inputs[key] = _rounded(scaled, _covering(ranges[x] / factors))
        if is_scaled:
            matrix = _quantise_weight(weight.value.value.numpy() * factors[:, None], weight.axis)
        else:
            matrix = weights.get(weight.value, weight.value)
        product = product_of(graph, result, match)
        products[product] = with_operands(graph.bindings[product], [inputs[key], matrix])
    return products


def _levelled_result(
    builder: FunctionBuilder, variable: ir.Var, value: ir.Expr, limits: np.ndarray, factors: np.ndarray
) -> ir.Expr:
    """y as round(y / factors) * factors. The division joins the layer's epilogue, so it goes before a ReLU."""
    has_relu = operator_name(value) == "nn.relu"
    linear = builder.emit(value.args[0] if has_relu else value, variable.name)
    scaled = relax.op.multiply(linear, constant(1 / factors))
    # Under the variable's own name, `verify` would compare it with the value that is not divided.
    levelled = builder.emit(relax.op.nn.relu(scaled) if has_relu else scaled, f"{variable.name} levelled")
    return relax.op.multiply(_rounded(levelled, _covering(limits / factors)), constant(factors))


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


def _is_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Give or take float rounding. Every quantisation also covers zero."""
    return bool(min(outer.min(), 0.0) * 1.001 <= inner.min() and inner.max() <= max(outer.max(), 0.0) * 1.001)


def _covering(limits: np.ndarray) -> Quantisation:
    """The finest steps that reach both ends and represent zero exactly."""
    low, high = min(float(limits.min()), 0.0), max(float(limits.max()), 0.0)
    scale = float(np.float32(max((high - low) / 255, 1e-30))) if high > low else 1.0
    return Quantisation(scale, int(np.clip(round(-128 - low / scale), -128, 127)))


def _quantise_weight(values: np.ndarray, axis: int) -> ir.Expr:
    peaks = np.abs(values).max(tuple(a for a in range(values.ndim) if a != axis % values.ndim), keepdims=True)
    scales = (np.maximum(peaks, (peaks.max() or 1.0) / _WEIGHT_SCALE_SPREAD) / 127).astype(np.float32)
    integers = np.rint(values / scales).astype(np.int8)
    return relax.op.dequantize(
        constant(integers), constant(scales.reshape(-1)), constant(np.zeros(scales.size, np.int8)), axis
    )


def _rounded(value: ir.Expr, quantisation: Quantisation) -> ir.Expr:
    return dequantize(quantize(value, quantisation), quantisation)
