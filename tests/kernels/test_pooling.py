import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, STRICT, fused, kernels, run_kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.linear.patches import Patches, Sweep
from tvm_tiny.schedules.pooling.operator import Pool
from tvm_tiny.schedules.pooling.windows import Average

PADDED = {"kernel_shape": [3, 2], "pads": [1, 0, 1, 1]}
OVERHANGING = {"kernel_shape": [2, 3], "strides": [2, 2], "ceil_mode": 1}


@pytest.mark.parametrize(
    ("operator", "attributes", "relu", "scale", "zero_point"),
    [
        ("MaxPool", PADDED, False, 0.03, -5),
        ("MaxPool", OVERHANGING, True, 0.011, -100),
        ("MaxPool", {"kernel_shape": [4], "strides": [3]}, False, 0.03, -5),
        ("AveragePool", PADDED, True, 0.004, 20),
        ("AveragePool", {**PADDED, "count_include_pad": 1}, False, 0.02, 3),
        ("AveragePool", OVERHANGING, False, 0.3, 3),
    ],
)
def test_a_qdq_pool_is_within_a_step_of_its_composite(operator, attributes, relu, scale, zero_point):
    b = Builder()
    pooled = getattr(b, operator)(b.int8_input(2, 5, *[7, 6][: len(attributes["kernel_shape"])]), **attributes)
    model = b.model(b.quantised(b.Relu(pooled) if relu else pooled, scale, zero_point))
    module = tvm_tiny.compile(model, "host")
    assert kernels(module) == ["general", "max-pool" if operator == "MaxPool" else "average-pool", "general"]
    assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1
    module.verify(b.samples)


@pytest.mark.parametrize(
    ("operator", "attributes"),
    [("MaxPool", {**PADDED, "dilations": [2, 1]}), ("AveragePool", {**OVERHANGING, "count_include_pad": 1})],
)
def test_pools_that_the_kernels_cannot_take_whole_are_still_right(operator, attributes):
    b = Builder()
    model = b.model(b.quantised(getattr(b, operator)(b.int8_input(1, 4, 7, 6), **attributes)))
    module = tvm_tiny.compile(model, "host")
    assert "max-pool" not in kernels(module) and module.verify(b.samples, tolerance=0.02).passed


def test_a_calibrated_network_has_no_transposes_between_its_layers():
    b = Builder(samples=8)
    x = b.MaxPool(b.Relu(b.Conv(b.float_input(1, 3, 10, 10), b.normal(8, 3, 3, 3))), **OVERHANGING)
    model = b.model(b.AveragePool(b.Conv(x, b.normal(4, 8, 2, 2)), **PADDED))
    module = tvm_tiny.compile(model, "host", calibration=b.samples)
    assert kernels(module)[1:-1] == ["convolution", "max-pool", "convolution", "average-pool"]
    module.verify(b.samples)


def windows(patches, x):
    """[samples, images, height, width, channels, rows, columns], with NaN for padding."""
    down, across = patches.vertical, patches.horizontal
    widths = [(0, 0), (0, 0), (down.before, down.after), (across.before, across.after), (0, 0)]
    padded = np.pad(x.astype(float), widths, constant_values=np.nan)
    views = np.lib.stride_tricks.sliding_window_view(padded, (down.taps, across.taps), (2, 3))
    return views[:, :, :: down.stride, :: across.stride]


@pytest.mark.parametrize(
    ("target", "flags"), [*((core, ()) for core in ONE_CORE_AN_ISA), ("cortex-m55", ("-DTVM_TINY_PORTABLE",))]
)
def test_every_candidate_at_its_block_edges(target, flags):
    rng, cases, expected = np.random.default_rng(0), [], []
    small = Sweep(5, 3, 2, before=1, after=1), Sweep(4, 2, 1, after=1)
    geometries = [Patches(2, *small, channels) for channels in (1, 4, 7, 12, 16, 35)]
    for index, patches in enumerate([*geometries, Patches(1, Sweep(40, 40), Sweep(31, 30), 5)]):
        shape = (3, patches.images, patches.vertical.size, patches.horizontal.size, patches.channels)
        x = rng.integers(-128, 128, shape, dtype=np.int8)
        x[0], x[1] = -128, 127
        limits = (-20, 90) if index % 2 else (-128, 127)
        mean = np.nanmean(windows(patches, x), (-2, -1))
        for average, wanted in [
            (None, np.nanmax(windows(patches, x), (-2, -1))),
            (Average.of(patches, 1.0, 0, 0), np.trunc(mean + np.copysign(0.5, mean))),
        ]:
            for candidate in Pool(patches, average, *limits).candidates(CORES[target]):
                cases.append((candidate.build(), [x]))
                expected.append(np.clip(wanted, *limits).reshape(3, -1))
    for actual, wanted in zip(run_kernels(cases, target, BuildOptions(flags=STRICT + flags)), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)
