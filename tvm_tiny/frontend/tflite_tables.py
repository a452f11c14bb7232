"""TFLite's int8 operators of one input, for all 256 inputs.

As in TFLite Micro, multipliers are worked out in double and limits in float32. The last bit of either can show.
"""

import math
from collections.abc import Callable

import numpy as np

from tvm_tiny.schedules.fixed_point.fixed_factor import FixedFactor, rounding_shift

from .tflite_file import Node, require
from .tflite_fixed_point import exponential, input_radius, logistic, round_away, tanh
from .tflite_float import RELU_LIMITS

_INPUTS = np.arange(-128, 128)
_erfc = np.vectorize(math.erfc, otypes=[np.float64])


def checked_factor(real: float, largest_operand: int) -> FixedFactor:
    factor = FixedFactor.of(real)
    require(factor.fits(largest_operand), "its scales are so far apart that 32 bits could overflow")
    return factor


def table_entries(node: Node) -> np.ndarray:
    steps = _INPUTS - node.inputs[0].quantisation.zero_point
    return np.clip(TABLES[node.operator](node, steps), -128, 127).astype(np.int8)


def softmax_exponentials(node: Node) -> np.ndarray:
    """Q0, for inputs 0 to 255 steps below the greatest."""
    real = node.option("Beta") * node.inputs[0].quantisation.scale * 2**26
    require(real > 1, "the scale of its input is too small")
    factor, below = FixedFactor.of(min(real, 2**31 - 1)), np.arange(256)
    counts = below <= input_radius(5, factor.shift)
    return (exponential(factor.apply(-below * counts), 5) * counts).astype(np.int32)


def gelu(node: Node, x: np.ndarray) -> np.ndarray:
    x = x.astype(np.float64)
    if node.option("Approximate"):
        return (x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2).astype(np.float32)
    return (x * _erfc(-x / math.sqrt(2)) / 2).astype(np.float32)


def _scales(node: Node) -> tuple[float, float]:
    return node.inputs[0].quantisation.scale, node.output.quantisation.scale


def _requantise(node: Node, steps: np.ndarray) -> np.ndarray:
    source, result = _scales(node)
    return checked_factor(source / result, 255).apply(steps) + node.output.quantisation.zero_point


def _relu(node: Node, steps: np.ndarray) -> np.ndarray:
    source, result = _scales(node)
    limits = round_away(np.array(RELU_LIMITS[node.operator], np.float32) / np.float32(result))
    rescaled = checked_factor(source / result, 255).apply(steps)
    return np.clip(rescaled, *limits) + node.output.quantisation.zero_point


def _relu6(node: Node, steps: np.ndarray) -> np.ndarray:
    """TFLite Micro only clamps, whatever the scale of the result."""
    six = round_away(np.array(np.float32(6) / np.float32(_scales(node)[0])))
    return np.clip(steps, 0, six) + node.inputs[0].quantisation.zero_point


def _leaky_relu(node: Node, steps: np.ndarray) -> np.ndarray:
    (source, result), alpha = _scales(node), node.option("Alpha")
    above = checked_factor(source / result, 255).apply(steps)
    below = checked_factor(source * abs(alpha) / result, 255).apply(steps) * int(np.sign(alpha))
    return np.where(steps >= 0, above, below) + node.output.quantisation.zero_point


def _saturating(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Node, np.ndarray], np.ndarray]:
    """The function takes Q4. Its result has a fixed scale and zero point, whatever the file says."""

    def entries(node: Node, steps: np.ndarray) -> np.ndarray:
        factor = FixedFactor.of(node.inputs[0].quantisation.scale * 2**27)
        require(factor.multiplier and factor.shift < 32, "the scale of its input is out of range")
        radius = input_radius(4, factor.shift)
        inside = function(factor.apply(steps * (np.abs(steps) < radius)))
        return np.where(steps <= -radius, -128, np.where(steps >= radius, 127, inside))

    return entries


def _hard_swish(node: Node, steps: np.ndarray) -> np.ndarray:
    """In 16 bits: the input at the scale of the result, times a gate that runs from 0 to 1 over [-3, 3]."""
    source, result = _scales(node)
    fine, fine_scale = steps << 7, source / 128
    to_result, to_gate = (checked_factor(fine_scale / s, 1) for s in (result, 3 / 32768))
    require(to_result.shift <= 0, "the scale of its result is too small for that of its input")

    def multiply(x: np.ndarray, factor: FixedFactor) -> np.ndarray:
        return x * min(factor.multiplier + 2**15 >> 16, 2**15 - 1) + 2**14 >> 15

    def widen(x: np.ndarray, bits: int) -> np.ndarray:
        return np.clip(x << bits, -(2**15), 2**15 - 1)

    if to_gate.shift > 0:
        gate = widen(multiply(widen(fine, to_gate.shift - 1), to_gate), 1)
    else:
        gate = rounding_shift(multiply(fine, to_gate), -to_gate.shift)
    product = (gate + 2**15 >> 1) * multiply(fine, to_result)
    truncated = np.sign(product) * (np.abs(product) >> 15)
    return rounding_shift(truncated, -to_result.shift) + node.output.quantisation.zero_point


def _gelu(node: Node, _steps: np.ndarray) -> np.ndarray:
    """TFLite Micro has no GELU. This is how LiteRT fills its table."""
    real = gelu(node, node.inputs[0].quantisation.dequantise(_INPUTS))
    return round_away(real * (np.float32(1) / np.float32(_scales(node)[1]))) + node.output.quantisation.zero_point


TABLES: dict[str, Callable[[Node, np.ndarray], np.ndarray]] = {
    **dict.fromkeys(RELU_LIMITS, _relu),
    "GELU": _gelu,
    "HARD_SWISH": _hard_swish,
    "LEAKY_RELU": _leaky_relu,
    "LOGISTIC": _saturating(lambda x: rounding_shift(logistic(x), 23) - 128),
    "QUANTIZE": _requantise,
    "RELU6": _relu6,
    "TANH": _saturating(lambda x: rounding_shift(tanh(x), 24)),
}
