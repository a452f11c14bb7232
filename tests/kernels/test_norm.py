import numpy as np
import pytest
from harness import canonical
from onnx_builder import Builder
from sweeps import Sweep, assert_calibrates, assert_fuses, composites_of, every_build, extreme_rows

import tvm_tiny
from tvm_tiny.relay_passes.graph.dataflow import Graph, operator_name
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.norm.operator import Norm

OUTPUT = Quantisation(1 / 32, -3)


@pytest.fixture(scope="module")
def sweep():
    rng, cases = np.random.default_rng(0), []
    for rows, width, centred, gain, epsilon, source in [
        (2, 1, True, 1, 1e-5, Quantisation(0.03, 0)),
        (9, 2, True, 2, 0.0, Quantisation(0.03, 0)),
        (5, 7, True, 900, 1e-12, Quantisation(1.0, 4)),
        (3, 37, True, 1, 1e-5, Quantisation(1e-3, 4)),
        (3, 64, True, 300, 1e-5, Quantisation(1e-7, 4)),
        (1, 16384, True, 1, 0.0, Quantisation(1.0, 0)),
        (2, 3001, True, 30, 1e-5, Quantisation(0.1, 0)),
        (4, 1, False, 1, 1e-6, Quantisation(0.03, 127)),
        (3, 50, False, 3, 0.0, Quantisation(0.03, -128)),
    ]:
        x, gamma, beta = extreme_rows(rng, rows, width), rng.normal(0, gain, width), rng.normal(0, centred, width)
        steps = x - (x.mean(-1, keepdims=True) if centred else float(source.zero_point))
        variance = (steps**2).mean(-1, keepdims=True) + epsilon / source.scale**2
        exact = (steps / np.sqrt(np.maximum(variance, 1e-30)) * gamma + beta) / OUTPUT.scale + OUTPUT.zero_point
        cases.append((Norm.of(rows, gamma, beta, epsilon, source, OUTPUT, centred=centred), [x], exact))
    return Sweep(cases)


def test_it_is_accurate_for_constant_rows_tiny_variances_and_large_gammas(sweep):
    sweep.assert_accurate(0.65)


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


def test_trailing_axes_with_quantised_parameters_are_one_layer():
    b = Builder()
    gamma, beta = (b.int8_weights(b.rng.integers(-127, 128, (3, 6)), 0.01, 0) for _ in range(2))
    assert_fuses(b, b.quantised(b.LayerNormalization(b.int8_input(4, 3, 6), gamma, beta, axis=1)), ["layer_norm"])


def test_a_run_time_gamma_or_an_enormous_one_stays_in_float():
    for gamma in (lambda b: b.float_input(8), lambda b: 1e6 * b.normal(8)):
        b = Builder()
        assert composites_of(b, b.quantised(b.LayerNormalization(b.int8_input(4, 8), gamma(b)))) in ([], ["FloatNorm"])


def mean(b, x, axis=-1):
    return b.ReduceMean(x, np.array([axis]))


def centred(b, x):
    return b.Sub(x, mean(b, x))


def deviation(b, squares, axis=-1):
    return b.Sqrt(b.Add(mean(b, squares, axis), 1e-5))


def plain_layer_norm(b, x):
    x = centred(b, x)
    return b.Add(b.Mul(b.Div(x, deviation(b, b.Pow(x, 2.0))), b.normal(8)), b.normal(8))


def centred_twice(b, x):
    return b.Mul(b.normal(1, 8), b.Div(centred(b, x), deviation(b, b.Pow(centred(b, x), 2.0))))


def llama_norm(b, x):
    return b.Mul(b.normal(8), b.Mul(x, b.Reciprocal(deviation(b, b.Mul(x, x)))))


def operators(model):
    return [name for value in Graph(canonical(model)["main"]).bindings.values() if (name := operator_name(value))]


@pytest.mark.parametrize(
    ("spelling", "name"), [(plain_layer_norm, "layer_norm"), (centred_twice, "layer_norm"), (llama_norm, "rms_norm")]
)
def test_a_spelt_out_norm_becomes_one_operator(spelling, name):
    b = Builder()
    output = spelling(b, b.float_input(8, 8))
    assert operators(b.model(output)) == [f"nn.{name}"]
    assert_calibrates(b, output, [name])


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("name", ["layer_norm", "rms_norm"])
def test_a_norm_over_an_inner_axis_is_one_operator_between_transposes(name, axis):
    b = Builder()
    x = b.float_input(5, 5, 5, 5)  # equal extents, so that a wrong axis is not caught by its shape
    x = b.Sub(x, mean(b, x, axis)) if name == "layer_norm" else x
    output = b.Mul(b.Div(x, deviation(b, b.Pow(x, 2.0), axis)), b.normal(5, *[1] * (3 - axis)))
    assert operators(b.model(output)) == ["permute_dims", f"nn.{name}", "permute_dims"]
    tvm_tiny.compile(b.model(output), "host").verify(b.samples)
    module = tvm_tiny.compile(b.model(output), "host", calibration=b.samples)
    assert name in [layer.kernel for layer in module.report.layers]
    module.verify(b.samples)


def test_a_recognised_norm_keeps_float_accuracy_far_from_zero():
    b = Builder()
    model = b.model(plain_layer_norm(b, b.input(b.normal(3, 8, 8) + 300)))
    tvm_tiny.compile(model, "host").verify(b.samples)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda b, x: b.Div(x, deviation(b, b.Pow(x, 4.0))),
        lambda b, x: b.Div(x, deviation(b, b.Pow(centred(b, x), 2.0))),
        lambda b, x: b.Div(centred(b, x), deviation(b, b.Pow(x, 2.0))),
    ],
)
def test_what_only_resembles_a_norm_is_left_alone(spelling):
    b = Builder()
    assert not {"nn.layer_norm", "nn.rms_norm"} & set(operators(b.model(spelling(b, b.float_input(8, 8)))))


def test_the_norms_of_an_opset_14_export_are_recognised(shared):
    found = operators(shared / "models/exports/bert_eager_legacy_opset14.onnx")
    assert found.count("nn.layer_norm") == 3
    assert "mean" not in found
