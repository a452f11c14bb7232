"""The bias, scaling and clipping that follow a matrix product or a convolution, and fold into its requantisation."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.relay_passes.graph.quantised import QuantisedConstant, quantised_constant
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.matrix import Linear


@dataclass(frozen=True, eq=False)
class Epilogue:
    """clip(gain * product + bias, low, high), with a gain and a bias for each index of the last axis."""

    product: ir.Expr
    gain: np.ndarray  # float64, not zero
    bias: np.ndarray  # float64
    low: float = -math.inf
    high: float = math.inf

    def linear(self, weights: QuantisedConstant, source: Quantisation, result: Quantisation) -> Linear | None:
        """The integer form, for weights [outputs, depth]; None if they are not int8 or a sum could overflow."""
        scales = weights.scales[:, 0]
        integers = weights.integers * np.sign(self.gain).astype(np.int64)[:, None]
        if np.any(weights.scales != scales[:, None]) or integers.min() < -128 or integers.max() > 127:
            return None
        step = np.abs(self.gain) * (scales.astype(np.float64) * source.scale)
        # A file gives its int32 bias the step rounded to float32. Only that brings every bit of a large one back.
        bias = np.rint(self.bias / np.where(step < np.finfo(np.float32).tiny, step, step.astype(np.float32)))
        if not np.all(np.abs(bias) < 2**31):
            return None
        low, high = (int(limit) for limit in result.quantise([self.low, self.high]))
        requantisation = Requantisation.from_factors(step / result.scale, result.zero_point, low, high)
        linear = Linear(integers.astype(np.int8), bias.astype(np.int64), source.zero_point, requantisation)
        return linear if linear.sum_bounds().max() < 2**31 else None


def peel_epilogue(graph: Graph, result: ir.Expr, *, to_shared: bool = False) -> Epilogue:
    """Walk back from the result for as long as each step has no other user. `product` is where that ends.

    With `to_shared`, it may end on a tensor that has other users.
    """
    channels = (tensor_shape(result) or (1,))[-1]
    epilogue = Epilogue(result, np.ones(channels), np.zeros(channels))
    if clip := graph.producer(result, "nn.relu", "clip"):
        low, high = (argument.value for argument in clip.args[1:]) if clip.args[1:] else (0.0, math.inf)
        if len(graph.users(clip.args[0])) == 1:
            epilogue = dataclasses.replace(epilogue, product=clip.args[0], low=low, high=high)
    while (earlier := _peel_step(graph, epilogue)) and len(graph.users(earlier.product)) == 1:
        epilogue = earlier
    return earlier if earlier and to_shared else epilogue


def _peel_step(graph: Graph, epilogue: Epilogue) -> Epilogue | None:
    call = graph.producer(epilogue.product, "add", "subtract", "multiply", "divide", "reshape")
    if call is None:
        return None
    name, shape = operator_name(call), tensor_shape(epilogue.product)
    if name == "reshape":
        keeps_channels = tensor_shape(call.args[0])[-1:] == shape[-1:]
        return dataclasses.replace(epilogue, product=call.args[0]) if keeps_channels else None
    for tensor, other in [call.args, call.args[::-1]][: 2 if name in ("add", "multiply") else 1]:
        vector = _channel_vector(graph, other)
        if (
            vector is None
            or tensor_shape(tensor)[-1:] != shape[-1:]
            or math.prod(tensor_shape(tensor)) != math.prod(shape)
        ):
            continue
        if name in ("add", "subtract"):
            bias = epilogue.bias + epilogue.gain * (vector if name == "add" else -vector)
            return dataclasses.replace(epilogue, product=tensor, bias=bias)
        if np.all(vector != 0):
            return dataclasses.replace(
                epilogue, product=tensor, gain=epilogue.gain * vector ** (1 if name == "multiply" else -1)
            )
    return None


def _channel_vector(graph: Graph, value: ir.Expr) -> np.ndarray | None:
    """A finite constant that varies only along the last axis. Float32 would lose the low bits of an int32 bias."""
    if math.prod(tensor_shape(value)[:-1]) != 1 or (real := real_constant(graph, value)) is None:
        return None
    exact = quantised_constant(graph, value)
    vector = (exact.integers * exact.scales.astype(np.float64) if exact else real.astype(np.float64)).reshape(-1)
    return vector if np.isfinite(vector).all() else None
