import math
from dataclasses import replace

import numpy as np
import pytest
import tvm
from harness import STRICT, fused, kernels, run_kernels, run_with_stock_tvm
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.schedules.cores import CORES, Isa

ROUNDING = 2e-6


def dense(b, rows, depth, outputs):
    return b.MatMul(b.float_input(*rows, depth), b.normal(depth, outputs))


def convolution(b, image, kernel, **attributes):
    return b.Conv(b.float_input(*image), b.normal(*kernel), b.normal(kernel[0]), **attributes)


def halves(b, *shape):
    return b.normal(*shape).astype("float16").astype("float32")


CASES = {
    "dense": [
        lambda b: dense(b, (), 1, 1),
        lambda b: b.Relu(b.Add(dense(b, (1,), 33, 11), b.normal(11))),
        lambda b: b.Clip(b.Mul(b.Sub(dense(b, (2, 7), 5, 13), b.normal(13)), b.normal(13) ** 2), -0.5, 2.0),
        lambda b: b.Gemm(b.float_input(5, 300), halves(b, 3, 300), b.normal(3), transB=1, alpha=0.5),
        lambda b: b.MatMul(b.float_input(2, 40), b.normal(40, 4) * (b.rng.random((40, 4)) < 0.2)),
        lambda b: convolution(b, (1, 6, 3, 3), (9, 2, 1, 1), group=3),
    ],
    "convolution": [
        lambda b: b.Relu(convolution(b, (2, 3, 7, 6), (5, 3, 3, 3), pads=[1, 1, 1, 1], strides=[2, 1])),
        lambda b: convolution(b, (1, 10, 5, 6), (6, 5, 2, 3), group=2, dilations=[2, 1], pads=[0, 4, 1, 0]),
        lambda b: convolution(b, (1, 1, 19), (1, 1, 4)),
        lambda b: b.Conv(b.float_input(1, 9, 23), halves(b, 7, 9, 1), strides=[1], pads=[1, 0]),
    ],
    "depthwise": [
        lambda b: b.Clip(convolution(b, (2, 11, 5, 6), (11, 1, 3, 3), group=11, pads=[1, 1, 1, 1]), 0.0, 6.0),
        lambda b: convolution(b, (1, 3, 9, 8), (6, 1, 3, 2), group=3, strides=[2, 3], dilations=[2, 3], pads=[3] * 4),
        lambda b: convolution(b, (1, 5, 3, 2), (5, 1, 2, 2), group=5, dilations=[2, 1], pads=[4, 3, 1, 3]),
        lambda b: b.Conv(b.float_input(1, 5, 6), halves(b, 10, 1, 8), group=5, pads=[3, 4]),
    ],
    "norm": [
        lambda b: b.LayerNormalization(b.float_input(3, 17), b.normal(17), b.normal(17)),
        lambda b: b.LayerNormalization(b.float_input(1, 3, 4), b.normal(3, 4), axis=1),
        lambda b: b.RMSNormalization(b.float_input(2, 9), b.normal(9)),
    ],
    "activation": [
        lambda b: b.Gelu(b.float_input(50)),
        lambda b: b.Gelu(b.float_input(5, 10), approximate="tanh"),
        lambda b: b.Mul(b.Mul(x := b.float_input(50), b.Add(b.Erf(b.Div(x, 2**0.5)), 1.0)), 0.5),
        lambda b: b.Mul(x := b.float_input(50), b.Sigmoid(x)),
    ],
    "softmax": [
        lambda b: b.Softmax(b.Mul(b.float_input(3, 37), 30.0)),
        lambda b: b.Softmax(b.Add(b.float_input(2, 3), [-3.4e38, -np.inf, -200.0])),
        lambda b: b.Softmax(b.float_input(2, 1)),
    ],
}  # fmt: skip


def every_case(step=1):
    b = Builder(opset=23)
    return b, b.model(*(case(b) for cases in CASES.values() for case in cases[::step]))


@pytest.mark.slow
def test_each_layer_matches_onnxruntime_with_the_same_bits_on_every_core_but_for_helium():
    b, model = every_case()
    module = tvm_tiny.compile(model, "host")
    expected = [f"{operator} float" for operator, cases in CASES.items() for _ in cases]
    assert sorted(kernel for kernel in kernels(module) if kernel != "general") == sorted(expected)
    assert module.verify(b.samples, tolerance=ROUNDING).passed
    assert "run in float" not in str(module.report)
    on_host, fusing = module.run(b.samples), ("dense", "convolution", "depthwise")
    is_fused = [operator in fusing for operator, cases in CASES.items() for _ in cases]
    for target, options in [
        ("cortex-m7", BuildOptions(flags=STRICT)),
        ("cortex-m55", BuildOptions("clang", flags=STRICT)),
        ("cortex-m0plus", BuildOptions(optimisation="-Os", flags=STRICT)),
    ]:
        core = CORES[target]  # without an FPU, its kernels are the host's
        program = tvm_tiny.compile(model, target)._program if core.fpu else replace(module._program, core=core)
        outputs = execute(program, list(b.samples.values()), options).outputs
        for actual, wanted, fuses in zip(outputs, on_host, is_fused, strict=True):
            if fuses and core.isa is Isa.HELIUM:
                assert np.linalg.norm(actual - wanted) <= ROUNDING * np.linalg.norm(wanted)
            else:
                np.testing.assert_array_equal(actual, wanted)


@pytest.mark.parametrize(("target", "flags", "step"), [("host", ("-fsanitize=address",), 1), ("cortex-m55", (), 2)])
@pytest.mark.slow
def test_all_of_a_layers_candidates_give_the_same_bits(target, flags, step):
    rng, cases, firsts = np.random.default_rng(0), [], []
    for _, function in composites(fused(every_case(step)[1])):
        x = rng.normal(size=(2, *map(int, function.params[0].ty.shape))).astype("float32")
        by_kind = {(c.name, c.cost.cycles): c for c in operator_of(function).candidates(CORES[target])}
        firsts += [len(cases)] * len(by_kind)
        cases += [(candidate.build(), [x]) for candidate in by_kind.values()]
    outputs = run_kernels(cases, target, BuildOptions(optimisation="-O0", flags=STRICT + flags))
    for actual, first in zip(outputs, firsts, strict=True):
        np.testing.assert_array_equal(actual, outputs[first])


def test_stock_tvm_runs_the_composite():
    b = Builder()
    model = b.model(b.Softmax(b.Add(dense(b, (3,), 8, 5), b.normal(5))))
    expected = run_with_stock_tvm(fused(model), b.samples)
    np.testing.assert_allclose(tvm_tiny.compile(model, "host").run(b.samples), expected, atol=ROUNDING)


def test_a_norm_far_from_zero_is_as_accurate_as_one_near_it():
    b = Builder()
    x = b.normal(1, 4, 384) + np.float32(8e4)
    module = tvm_tiny.compile(b.model(b.LayerNormalization(b.input(x), np.ones(384))), "host")
    centred = x - x.mean(-1, "float64", keepdims=True)
    assert kernels(module) == ["norm float"] and module.report.arena_bytes == 0
    np.testing.assert_allclose(
        module.run(b.samples), centred / np.sqrt(centred.var(-1, keepdims=True) + 1e-5), atol=1e-5
    )


def test_activations_are_right_at_every_magnitude():
    b = Builder()
    magnitudes = np.concatenate([np.geomspace(1e-30, 1e38, 300), np.linspace(0, 100, 1000)])
    x = np.float32([*magnitudes, *-magnitudes])
    name, wide = b.input(x[None]), x.astype(float)
    gelu, silu = tvm_tiny.compile(b.model(b.Gelu(name), b.Mul(name, b.Sigmoid(name))), "host").run(x)
    assert np.all(np.abs(gelu - wide * [math.erfc(-v / 2**0.5) / 2 for v in wide]) <= 3e-7 * np.abs(wide))
    assert np.all(np.abs(silu - wide * (1 + np.tanh(wide / 2)) / 2) <= 3e-7 * np.abs(wide))


def test_a_nan_reaches_the_output():
    b = Builder()
    x = b.input(np.float32([[[1, np.nan, 2], [1, 2, 3]]]))
    for y in tvm_tiny.compile(b.model(b.Relu(b.MatMul(x, b.normal(3, 3))), b.Softmax(x)), "host").run(b.samples):
        assert np.isnan(y[0, 0]).all() and np.isfinite(y[0, 1]).all()


def test_what_has_no_float_kernel_takes_the_general_path():
    b = Builder()
    x = b.float_input(4, 4)
    nearly_silu = b.Mul(x, b.Sigmoid(b.Mul(x, 1.001)))
    model = b.model(b.MatMul(x, x), b.Softmax(x, axis=0), nearly_silu, b.MatMul(x, b.normal(2, 4, 3)))
    assert set(kernels(tvm_tiny.compile(model, "host"))) == {"general"}


def test_a_float_layer_in_a_quantised_model_is_reported():
    b = Builder()
    module = tvm_tiny.compile(b.model(b.quantised(b.MatMul(b.int8_input(2, 8), b.normal(8, 3)))), "host")
    assert "1 of 3 layers of this quantised model run in float" in str(module.report)


@pytest.mark.usefixtures("cortex_m_tools")
def test_the_kernels_are_twice_as_fast_as_the_general_path_and_as_estimated():
    b = Builder(samples=1)
    q, k, v = (b.float_input(2, *shape) for shape in [(19, 16), (16, 21), (21, 16)])
    model = b.model(
        dense(b, (1,), 100, 30),
        dense(b, (13,), 37, 19),
        convolution(b, (1, 6, 7, 7), (10, 6, 3, 3), pads=[1, 1, 1, 1]),
        convolution(b, (1, 12, 9, 9), (12, 1, 3, 3), group=12),
        b.MatMul(b.Softmax(b.MatMul(q, k)), v),
    )
    module = tvm_tiny.compile(model, "cortex-m7")
    with tvm.transform.PassContext(disabled_pass=["tvm_tiny.FuseFloatLayers"]):
        general = tvm_tiny.compile(model, "cortex-m7").profile(b.samples).layers
    slow = [layer.instructions for layer in general if layer.kernel.startswith(("matmul", "conv", "softmax"))]
    pairs = [
        pair for pair in zip(module.report.layers, module.profile(b.samples).layers, strict=True) if pair[0].in_float
    ]
    for (reported, measured), limit in zip(pairs, [*slow[:4], sum(slow[4:])], strict=True):
        assert 2 * measured.instructions < limit, reported
        assert reported.estimated_instructions == pytest.approx(measured.instructions, rel=0.1), reported
