import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, run_kernels

from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.depthwise import Depthwise
from tvm_tiny.schedules.linear import Linear
from tvm_tiny.schedules.patches import Patches, Sweep
from tvm_tiny.schedules.requantisation import Requantisation

FLAT = Sweep(1, 1)


def same(size, taps, stride=1, dilation=1):
    padding = (taps - 1) * dilation
    return Sweep(size, taps, stride, dilation, padding // 2, padding - padding // 2)


def layer(vertical, horizontal, channels=2, images=1, multiplier=1, sparsity=0.0, factors=None, clamp=(3, -128, 127)):
    rng, outputs = np.random.default_rng(0), channels * multiplier
    weights = rng.integers(-128, 128, (outputs, vertical.taps, horizontal.taps), dtype=np.int8)
    is_kept = rng.random((outputs, vertical.taps, horizontal.taps // 3 + 1)) >= sparsity
    weights = (weights * is_kept.repeat(3, 2)[..., : horizontal.taps]).reshape(outputs, -1)
    if factors is None:
        factors = rng.uniform(0.002, 0.02, outputs) / np.sqrt(weights.shape[1])
    linear = Linear(weights, rng.integers(-3000, 3000, outputs), -7, Requantisation.from_factors(factors, *clamp))
    return Depthwise(Patches(images, vertical, horizontal, channels), linear)


def reference(operator, samples):
    patches, linear = operator.patches, operator.linear
    v, h = patches.vertical, patches.horizontal
    x = samples.reshape(-1, v.size, h.size, patches.channels).astype(np.int64) - linear.input_zero_point
    x = np.pad(x, [(0, 0), (v.before, v.after), (h.before, h.after), (0, 0)]).repeat(operator.multiplier, 3)
    windows = np.lib.stride_tricks.sliding_window_view(x, (v.span, h.span), (1, 2))
    windows = windows[:, :: v.stride, :: h.stride, :, :: v.dilation, :: h.dilation]
    sums = (windows * linear.weights.reshape(-1, v.taps, h.taps)).sum((-2, -1)) + linear.bias
    return linear.requantisation.apply(sums).reshape(len(samples), -1)


def check(operators, target, options=None):
    rng, cases, expected = np.random.default_rng(1), [], []
    for operator in operators:
        samples = rng.integers(-128, 128, (4, operator.patches.input_bytes), dtype=np.int8)
        samples[0], samples[1] = -128, 127
        for candidate in operator.candidates(CORES[target]):
            cases.append((candidate.build(), [samples]))
            expected.append((reference(operator, samples), f"{candidate.name}: {operator.patches}"))
    for actual, (wanted, name) in zip(run_kernels(cases, target, options), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted, name)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_every_candidate_at_its_tile_edges(target):
    check([layer(same(5, 3), same(7, 3, 2), 3, 2, 2), layer(FLAT, same(19, 32), sparsity=0.7)], target)
