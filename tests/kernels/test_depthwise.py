import dataclasses

import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, STRICT, fused, kernels, run_kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder
from tvm import ir, relax, tirx

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.choose_kernels import eligible_candidates
from tvm_tiny.relay_passes.fuse_layers import FuseLayers
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, constant
from tvm_tiny.relay_passes.graph.quantised import dequantize, quantize
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.depthwise.operator import Depthwise
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.footprint import scratch_bytes
from tvm_tiny.schedules.kernel.microkernel import microkernels_of
from tvm_tiny.schedules.kernel.tir_traversal import map_accesses, sequence, shape_of
from tvm_tiny.schedules.linear.patches import Patches, Sweep
from tvm_tiny.schedules.operator import Kernel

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


def with_weights(operator, weights):
    return Depthwise(operator.patches, dataclasses.replace(operator.linear, weights=np.array(weights, np.int8)))


def in_place(kernel):
    """The kernel on one buffer that starts as a copy of the input; the planner never overwrites a real input."""
    x, records, y = kernel.function.params
    x_bytes, (images, y_bytes) = shape_of(x)[0], shape_of(y)
    both, i, j = tirx.decl_buffer((x_bytes,), "int8", "both"), ir.Var("i", "int32"), ir.Var("j", "int32")

    def redirect(buffer, indices):
        if buffer.same_as(y):
            return both, [indices[0] * y_bytes + indices[1]]
        return both if buffer.same_as(x) else buffer, indices

    result = tirx.decl_buffer((images * y_bytes,), "int8", "result")
    steps = [
        tirx.AllocBuffer(both),
        tirx.For(i, 0, x_bytes, tirx.ForKind.SERIAL, tirx.BufferStore(both, x[i], [i])),
        map_accesses(kernel.function.body, redirect),
        tirx.For(j, 0, images * y_bytes, tirx.ForKind.SERIAL, tirx.BufferStore(result, both[j], [j])),
    ]
    return Kernel(tirx.PrimFunc([x, records, result], sequence(steps)), kernel.constants)


def check(operators, target, options=None, *, overwrite=False, fastest=False):
    """The portable candidates of SIMD cores are those of the host, so they are left to it."""
    rng, core, cases, expected = np.random.default_rng(1), CORES[target], [], []
    for operator in operators:
        samples = rng.integers(-128, 128, (4, operator.patches.input_bytes), dtype=np.int8)
        samples[0], samples[1] = -128, 127
        eligible = list(eligible_candidates(operator, core).values())
        candidates = [candidate for candidate in eligible if "portable" not in candidate.name] or eligible
        for candidate in [min(candidates, key=lambda candidate: candidate.cost)] if fastest else candidates:
            kernel = candidate.build()
            assert kernel.in_place or not overwrite
            cases.append((in_place(kernel) if overwrite else kernel, [samples]))
            expected.append((reference(operator, samples), f"{candidate.name}: {operator.patches}"))
    for actual, (wanted, name) in zip(run_kernels(cases, target, options), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted, name)


TILE_EDGES = [
    layer(same(25, 3), same(5, 3), 3, clamp=(-128, -128, 127)),
    layer(same(13, 3), same(19, 3), 19, clamp=(5, 5, 90)),
    layer(same(5, 3, 2), same(13, 3, 2), 3, images=2, multiplier=2),
    layer(same(9, 9), same(20, 9, 3), factors=[2e-3, 1e-7]),  # more taps than vector registers
    layer(same(7, 3, 1, 2), same(9, 4, 1, 3), factors=[1.5, 0.0]),
    layer(Sweep(2, 3, 1, 1, 4, 4), Sweep(1, 2, 1, 3, 5, 2)),  # mostly padding
]
EXTREMES = [
    layer(FLAT, FLAT),
    layer(same(17, 5), FLAT, factors=[0.75, 2**-6]),
    layer(FLAT, Sweep(331, 67, before=66)),  # loops over taps and over blocks
    layer(Sweep(3, 2), Sweep(9, 2), 1100),  # steps beyond an offset's reach
    layer(Sweep(9, 3, 1, 4), Sweep(300, 2, 50), multiplier=3),  # taps beyond it
    with_weights(layer(FLAT, same(8, 32), factors=[2**-12, 2**-13]), [[-128] * 32, [127] * 32]),
]
FEW_POSITIONS = [
    layer(Sweep(16, 15), FLAT, 16, images=2, clamp=(5, 5, 90)),
    layer(Sweep(5, 5), Sweep(9, 3, 2, 3), 131, factors=[1.5, 0.0, *[0.003] * 129]),  # the last group overlaps
    layer(Sweep(2, 2), Sweep(19, 19), 264),  # a loop over taps, which lie beyond an offset's reach
]
SPARSE = [
    layer(same(13, 3), same(19, 3), 5, sparsity=0.7),  # some channels are empty
    layer(same(6, 5, 2), same(9, 5, 1, 2), multiplier=2, sparsity=0.8),
    layer(FLAT, same(20, 32, 2), sparsity=0.75),
    with_weights(layer(FLAT, same(7, 600)), np.eye(600)[[510, 599]] * 99),  # gaps of over 255
]


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
@pytest.mark.slow
def test_every_candidate_at_its_tile_edges(target):
    check(TILE_EDGES + SPARSE[:2], target)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_the_fastest_candidate_at_the_extremes(target):
    check(EXTREMES + SPARSE[2:], target, fastest=True)


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m3"])
def test_cores_without_simd(target):
    check([*TILE_EDGES[1:], *EXTREMES[2:], *SPARSE[1::2], FEW_POSITIONS[1]], target, fastest=True)


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m3", "cortex-m7", "cortex-m55"])
def test_layers_that_differ_in_zero_points_share_their_code(target):
    one, other = (layer(same(4, 3), same(5, 3), clamp=(zero_point, -128, 127)) for zero_point in (0, -9))
    other = Depthwise(other.patches, dataclasses.replace(other.linear, input_zero_point=4))
    first, second = (next(iter(each.candidates(CORES[target]))).build().function for each in (one, other))
    assert [kernel.symbol for kernel in microkernels_of(first)] == [kernel.symbol for kernel in microkernels_of(second)]
    assert first.script() == second.script()


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_in_place_whole_and_in_bands(target):
    banded = layer(same(69, 3, 2), same(66, 3, 2), images=2)
    assert all(scratch_bytes(candidate.build().function) < 4600 for candidate in banded.candidates(CORES[target]))
    whole = [layer(same(70, 3), same(61, 3)), layer(same(6, 3, 2), same(7, 3), 3, images=3)]
    check([banded, *whole], target, overwrite=True, fastest=True)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_few_positions_take_a_group_of_channels_at_a_time(target):
    for operator in FEW_POSITIONS:
        assert min(operator.candidates(CORES[target]), key=lambda candidate: candidate.cost).name.endswith("channels")
    check(FEW_POSITIONS[1:], target, fastest=True)
    check(FEW_POSITIONS[:1], target, overwrite=True, fastest=True)


def test_a_larger_or_multiplied_output_is_not_in_place():
    for operator in (layer(FLAT, Sweep(8, 3, before=2, after=2)), layer(FLAT, same(8, 3, 2), multiplier=2)):
        assert not any(candidate.build().in_place for candidate in operator.candidates(CORES["host"]))


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("cortex-m0", BuildOptions("clang", "-Os", STRICT)),
        ("cortex-m4", BuildOptions("clang", "-O0", STRICT)),
        ("cortex-m55", BuildOptions("clang", "-O2", STRICT)),
        ("cortex-m7", BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE"))),
        ("cortex-m55", BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE"))),
    ],
)
def test_other_builds_give_the_same_bits(target, options):
    check([TILE_EDGES[1], TILE_EDGES[4], SPARSE[0]], target, options, fastest=True)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_sparse_weights_exclude_dense_kernels_when_they_save_a_quarter(target):
    def formats(operator):
        return {(c.weight_format, c.weight_bytes) for c in eligible_candidates(operator, CORES[target]).values()}

    operator = layer(FLAT, same(20, 15))
    assert formats(operator) == {("int8", 30)}
    sparse = with_weights(operator, operator.linear.weights * np.repeat([1, 0, 0, 1, 0], 3))
    assert formats(sparse) == {("block-sparse, blocks of 3 (60% zero)", 18)}


def convolve(b, x, weights, *bias, rank, **attributes):
    y = b.Conv(b.Transpose(x, perm=[0, rank + 1, *range(1, rank + 1)]), weights, *bias, **attributes)
    return b.Transpose(b.Relu(y), perm=[0, *range(2, rank + 2), 1])


def test_a_quantised_file_fuses_and_is_within_a_step_of_its_composite():
    b = Builder()
    weights = b.int8_weights(b.rng.integers(-127, 128, (6, 1, 3, 4)), b.rng.uniform(0.002, 0.005, 6), 0)
    geometry = {"group": 3, "strides": [2, 1], "dilations": [1, 2], "pads": [0, 3, 1, 2]}
    model = b.model(b.quantised(convolve(b, b.int8_input(2, 8, 9, 3), weights, b.normal(6), rank=2, **geometry)))
    module = tvm_tiny.compile(model, "host")
    assert kernels(module) == ["depthwise"]
    assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1


def test_calibration_fuses_and_keeps_sparsity():
    b = Builder()
    weights = b.normal(5, 1, 12) * np.repeat([0, 1, 0, 0], 3).astype("float32")
    model = b.model(convolve(b, b.float_input(1, 20, 5), weights, b.normal(5), rank=1, group=5, pads=[5, 6]))
    module = tvm_tiny.compile(model, "host", calibration=b.samples)
    formats = [layer.weight_format for layer in module.report.layers if layer.kernel.startswith("depthwise")]
    assert formats == ["block-sparse, blocks of 3 (75% zero)"]
    assert module.verify(b.samples).passed


def fused_operators(weights, **attributes):
    x, unit, builder = ir.Var("x", relax.TensorType((1, 4, 5, 4), "int8")), Quantisation(1.0, 0), FunctionBuilder()
    y = relax.op.nn.conv2d(dequantize(x, unit), dequantize(constant(weights), unit), data_layout="NHWC", **attributes)
    module = FuseLayers()(ir.IRModule({"main": builder.finish([x], quantize(y, Quantisation(64.0, 0)))}))
    return [operator_of(function) for _, function in composites(module)]


@pytest.mark.parametrize("layout", ["OIHW", "HWOI", "IHWO"])
def test_any_kernel_layout(layout):
    weights = np.arange(48, dtype=np.int8).reshape(8, 1, 2, 3)
    arranged = weights.transpose(["OIHW".index(axis) for axis in layout])
    (operator,) = fused_operators(arranged, groups=4, kernel_layout=layout)
    np.testing.assert_array_equal(operator.linear.weights, weights.reshape(8, 6))


@pytest.mark.parametrize(
    ("shape", "attributes"),
    [
        ((4, 2, 3, 3), {"groups": 2}),
        ((4, 1, 1, 1), {"groups": 4, "strides": 9, "padding": 1}),  # the kernel meets only padding
    ],
)
def test_declines(shape, attributes):
    assert not any(isinstance(o, Depthwise) for o in fused_operators(np.ones(shape, np.int8), **attributes))
