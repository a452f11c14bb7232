import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, STRICT, fused, kernels, run_kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder
from tvm import ir, relax

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.fold_padding import FoldPadding
from tvm_tiny.relay_passes.fuse_layers import FuseLayers
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, constant, operator_name
from tvm_tiny.relay_passes.graph.quantised import dequantize, quantize
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.patches import Patches, Sweep

LINE = Sweep(1, 1)
GEOMETRIES = [
    Patches(1, Sweep(13, 10, 2, 1, 4, 5), Sweep(10, 4, 2, 1, 1, 1), 1),
    Patches(2, Sweep(9, 3, 2, 1, 0, 1), Sweep(12, 3, 1, 1, 1, 1), 3),
    Patches(1, Sweep(5, 3, 1, 1, 1, 1), Sweep(5, 3, 1, 1, 1, 1), 16),
    Patches(1, Sweep(7, 3, 1, 2, 2, 1), Sweep(16, 5, 3, 3, 2, 4), 7),  # dilated
    Patches(1, Sweep(2, 3, 1, 1, 4, 4), Sweep(1, 2, 1, 3, 5, 2), 2),  # no whole patch, and some are only padding
    Patches(1, Sweep(3, 2), Sweep(11, 2, 2, 2, 1), 419),  # loops within a tap, and lines beyond an offset's reach
    Patches(3, LINE, Sweep(5, 1, 2), 19),
    Patches(1, LINE, Sweep(3, 3), 5),  # one patch
]


def operators(module):
    return [operator_of(function) for _, function in composites(module)]


def reference(convolution, x):
    patches = convolution.patches
    sweeps = (patches.vertical, patches.horizontal)
    images = x.reshape(-1, sweeps[0].size, sweeps[1].size, patches.channels)
    widths = [(0, 0), *((s.before, s.after) for s in sweeps), (0, 0)]
    padded = np.pad(images, widths, constant_values=convolution.linear.input_zero_point)
    lines, columns = (np.arange(s.positions)[:, None] * s.stride + np.arange(s.taps) * s.dilation for s in sweeps)
    rows = padded[:, lines[:, None, :, None], columns[:, None, :]]
    return convolution.linear.apply(rows.reshape(len(x), -1, patches.depth)).reshape(len(x), -1)


def check_cheapest(target, geometries, options=None, weight_format="block-sparse"):
    """The formats' own tests try every tile. The outputs take turns at the blocks, so every byte of a patch counts."""
    rng, cases, expected = np.random.default_rng(0), [], []
    for patches in geometries:
        kept = np.arange(patches.depth) // 4 % 4 == np.arange(9)[:, None] % 4
        weights = rng.integers(-128, 128, kept.shape, dtype=np.int8) * kept
        requantisation = Requantisation.from_factors(np.full(9, 0.012 / np.sqrt(patches.depth)), 3)
        convolution = Convolution(patches, Linear(weights, rng.integers(-999, 999, 9), -77, requantisation))
        x = rng.integers(-128, 128, (2, patches.input_bytes), dtype=np.int8)
        candidates = [c for c in convolution.candidates(CORES[target]) if c.weight_format.startswith(weight_format)]
        clipping = [candidate for candidate in candidates if not candidate.name.endswith(("padded", "strips"))]
        for chosen in dict.fromkeys(min(group, key=lambda c: c.cost) for group in (clipping, candidates)):
            cases.append((chosen.build(), [x]))
            expected.append(reference(convolution, x))
    for actual, wanted in zip(run_kernels(cases, target, options), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
@pytest.mark.slow
def test_every_geometry_matches_the_reference(target):
    check_cheapest(target, GEOMETRIES)


@pytest.mark.parametrize(("side", "is_padded"), [(12, True), (64, False)])
def test_only_a_small_input_is_copied_with_its_padding(side, is_padded):
    sweep, requantisation = Sweep(side, 5, 1, 2, 4, 4), Requantisation.from_factors(np.full(4, 0.01), 0)
    linear = Linear(np.arange(100, dtype=np.int8).reshape(4, 25), np.zeros(4, int), 0, requantisation)
    candidates = Convolution(Patches(1, sweep, sweep, 1), linear).candidates(CORES["cortex-m4"])
    assert min(candidates, key=lambda candidate: candidate.cost).name.endswith("padded") == is_padded


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA[1:])
def test_dense_weights_match_the_reference(target):
    check_cheapest(target, GEOMETRIES[2:3], weight_format="int8")


@pytest.mark.parametrize(
    ("target", "options"), [("cortex-m0", None), ("cortex-m55", BuildOptions("clang", "-O0", STRICT))]
)
def test_other_builds(target, options):
    check_cheapest(target, GEOMETRIES[1:4:2], options)


@pytest.mark.parametrize(
    ("data", "weights", "attributes", "kernel"),
    [
        ((2, 3, 9, 8), (5, 3, 3, 2), {"strides": [2, 1], "dilations": [1, 3], "pads": [1, 2, 0, 3]}, "convolution"),
        ((1, 1, 20), (4, 1, 5), {"strides": [2], "pads": [2, 1]}, "convolution"),
        ((1, 12, 5, 5), (6, 4, 3, 3), {"group": 3}, "convolution"),
        ((1, 6, 4, 4), (5, 6, 1, 1), {}, "dense"),
    ],
)
def test_a_qdq_convolution_is_within_a_step_of_its_composite(data, weights, attributes, kernel):
    b = Builder()
    stored = b.int8_weights(b.rng.integers(-127, 128, weights), b.rng.uniform(1e-3, 3e-3, weights[0]), 0)
    model = b.model(b.quantised(b.Relu(b.Conv(b.int8_input(*data), stored, b.normal(weights[0]), **attributes))))
    module = tvm_tiny.compile(model, "host")
    assert kernel in kernels(module)
    assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1


def test_calibration_fuses_padding_convolution_and_activation():
    b = Builder()
    padded = b.Pad(b.float_input(1, 3, 6, 6), np.array([0, 0, 1, 2, 0, 0, 3, 0]))
    model = b.model(b.Relu(b.Conv(padded, b.normal(4, 3, 3, 3), b.normal(4), pads=[1, 0, 0, 1])))
    (convolution,) = operators(fused(model, b.samples))
    assert convolution.patches == Patches(1, Sweep(6, 3, 1, 1, 2, 3), Sweep(6, 3, 1, 1, 2, 1), 3)
    assert tvm_tiny.compile(model, "host", calibration=b.samples).verify(b.samples).passed


def channels_last_module(weights, layout, groups=1, prepare=lambda x: x):
    """`weights` is OHWI. `prepare` changes the dequantised input."""
    x, quantisation = ir.Var("x", relax.TensorType((1, 5, 6, 4), "int8")), Quantisation(0.05, 9)
    stored = dequantize(constant(weights.transpose(["OHWI".index(a) for a in layout])), Quantisation(0.01, 0))
    data = prepare(dequantize(x, quantisation))
    y = relax.op.nn.conv2d(data, stored, groups=groups, data_layout="NHWC", kernel_layout=layout)
    return ir.IRModule({"main": FunctionBuilder().finish([x], quantize(y, quantisation))})


@pytest.mark.parametrize("layout", ["OHWI", "HWIO", "OIHW"])
def test_any_kernel_layout(layout):
    weights = np.arange(72, dtype=np.int8).reshape(3, 2, 3, 4)
    (convolution,) = operators(FuseLayers()(channels_last_module(weights, layout)))
    np.testing.assert_array_equal(convolution.linear.weights, weights.reshape(3, -1))


def test_depthwise_is_declined():
    module = FuseLayers()(channels_last_module(np.ones((4, 3, 3, 1), np.int8), "OHWI", groups=4))
    assert not any(isinstance(operator, Convolution) for operator in operators(module))


SPATIAL, ROUNDING = [0, 0, 1, 2, 3, 4, 0, 0], Quantisation(0.05, 9)


@pytest.mark.parametrize(
    ("prepare", "padding"),
    [
        (lambda x: dequantize(quantize(relax.op.nn.pad(x, SPATIAL), ROUNDING), ROUNDING), [1, 3, 2, 4]),
        (lambda x: dequantize(relax.op.nn.pad(quantize(x, ROUNDING), SPATIAL, pad_value=9), ROUNDING), [1, 3, 2, 4]),
        (lambda x: relax.op.permute_dims(relax.op.nn.pad(x, SPATIAL), [0, 2, 1, 3]), [3, 1, 4, 2]),
        (lambda x: dequantize(relax.op.nn.pad(quantize(x, ROUNDING), SPATIAL), ROUNDING), None),
        (lambda x: relax.op.nn.pad(x, SPATIAL, pad_value=1.0), None),
        (lambda x: relax.op.nn.pad(x, SPATIAL, pad_mode="reflect"), None),
        (lambda x: relax.op.nn.pad(x, [1, 0, *SPATIAL[2:]]), None),
    ],
)
def test_only_spatial_padding_with_zero_is_folded(prepare, padding):
    module = FoldPadding()(channels_last_module(np.ones((2, 3, 3, 4), np.int8), "OHWI", prepare=prepare))
    calls = {operator_name(call): call for call in Graph(module["main"]).bindings.values()}
    assert ("nn.pad" in calls) == (padding is None)
    assert list(calls["nn.conv2d"].attrs.padding) == (padding or [0] * 4)
