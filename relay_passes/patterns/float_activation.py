"""Tells SiLU and GELU by their values, whatever their spelling."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, tensor_shape
from tvm_tiny.schedules.floating.activation import ACTIVATIONS, FloatActivation

# These have no steps or corners, so that a run of them cannot hide a difference between the probes.
_SMOOTH = "add divide erf exp multiply negative nn.gelu nn.gelu_tanh nn.silu power sigmoid square subtract tanh"
_MAGNITUDES = np.concatenate([np.geomspace(1e-12, 1e12, 97), np.arange(1, 128) / 16]).astype(np.float32)
_PROBES = np.concatenate([_MAGNITUDES, -_MAGNITUDES])
_TOLERANCE = 5e-7  # of |x|


def float_activation(
    graph: Graph, run: Sequence[ir.Var], evaluate: Callable[[np.ndarray], np.ndarray]
) -> FloatActivation | None:
    """For a run of elementwise operators with one source, and the same as a function in NumPy."""
    if not run or not all(graph.producer(step, *_SMOOTH.split()) and is_tensor(step, "float32") for step in run):
        return None
    values = evaluate(_PROBES)
    for name in ACTIVATIONS:
        activation = FloatActivation(math.prod(tensor_shape(run[-1])), name)
        if np.all(np.abs(values - activation.apply(_PROBES)) <= _TOLERANCE * np.abs(_PROBES)):
            return activation
    return None
