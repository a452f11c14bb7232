"""Attention's kernels: close to the source graph, and the same on every core."""

import functools

import attention_models as models
import numpy as np
import onnxruntime
import pytest
from harness import STRICT, fused, run_kernels, steps_apart
from onnx_builder import Builder

from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.schedules.cores import CORES


def extremes():
    model, samples = models.simple(3, 20, 277, 37, scales=(0.004, 0.003, 0.03, 0.03))
    for x in samples.values():
        x[0], x[1], x[2] = -128, 127, np.where(x[2] < 0, -128, 127)
    return model, samples


def dominant_key():
    """Each query puts the other keys a different way behind, in two groups whose values are far apart or far off."""
    model, samples = models.simple(64, 300, 4, 4, scales=(0.03, 0.04, 0.03, 0.03))
    query, key, value = samples.values()
    query[:], key[:], value[:] = np.arange(-6, 122, 2)[:, None], -30, 127
    key[:, :, 150:], key[:, :, 0] = -36, 10
    value[1:, :, 0], value[2:, :, 150:] = -128, -128
    return model, samples


def far_values():
    """Values too far apart for 16-bit offsets."""
    b = Builder(samples=4)
    x = b.Slice(b.int8_input(1, 18, 4000), np.array([7]), np.array([13]), np.array([2]))
    return b.model(b.quantised(models.attend(b, b.int8_input(1, 3, 6), x, x, 6), 0.03)), b.samples


SHAPES = [(1, 1, 1, 1), (2, 3, 3, 4), (5, 16, 16, 5), (13, 17, 33, 8), (35, 49, 67, 33), (3, 64, 128, 72)]
CASES = (
    {str(shape): functools.partial(models.simple, *shape) for shape in SHAPES}
    | {name: functools.partial(models.masked, name) for name in models.MIDDLES}
    | {
        "sharp": lambda: models.simple(6, 21, 8, 8, scales=(3.0, 2.0, 0.03, 0.03)),
        "flat": lambda: models.simple(6, 70, 8, 8, scales=(1e-5, 1e-5, 0.03, 0.003)),
        "efficient": lambda: models.efficient(15, 20),
        "grouped": models.grouped,
        "extremes": extremes,
        "dominant key": dominant_key,
        "far values": far_values,
        "channels first": models.channels_first,
    }
)


@functools.cache
def case(name):
    """The operator, its inputs, and what onnxruntime makes of the model."""
    model, samples = CASES[name]()
    module = fused(model)
    ((symbol, function),) = composites(module)
    graph = Graph(module["main"])
    (call,) = (value for value in graph.bindings.values() if symbol.same_as(getattr(value, "op", None)))
    by_parameter = dict(zip(graph.function.params, samples.values(), strict=True))
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    expected = [session.run(None, dict(zip(samples, x, strict=True)))[0] for x in zip(*samples.values(), strict=True)]
    return operator_of(function), [by_parameter[x] for x in call.args], np.reshape(expected, (len(expected), -1))


def run(target, choices, options=None):
    """`choices` are pairs of a case's name and a position among the candidates, which wraps round."""
    builds = []
    for name, position in choices:
        operator, inputs, _ = case(name)
        candidates = list(operator.candidates(CORES[target]))
        builds.append((candidates[position % len(candidates)].build(), inputs))
    return run_kernels(builds, target, options)


@pytest.fixture(scope="module")
def on_host():
    return dict(zip(CASES, run("host", [(name, 0) for name in CASES]), strict=True))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_it_is_within_four_steps_of_the_source_graph(on_host, name):
    expected = case(name)[2]
    assert steps_apart(on_host[name], expected) <= 4
    assert np.abs(on_host[name].astype(int) - expected).mean() < 0.6


def assert_same_bits(on_host, target, choices, options=None):
    for (name, position), actual in zip(choices, run(target, choices, options), strict=True):
        np.testing.assert_array_equal(actual, on_host[name], f"{name}, candidate {position}")


@pytest.mark.parametrize("target", ["cortex-m7", "cortex-m55"])
def test_assembly_gives_the_same_bits(on_host, target):
    """The cases take the candidates in turn, and one with leftovers everywhere takes the first and the last."""
    names = [name for name in CASES if name not in models.MIDDLES] + ["window", "full -inf", "additive full", "rounded"]
    choices = [(name, -1 - index) for index, name in enumerate(names)]
    assert_same_bits(on_host, target, [*choices, ("(35, 49, 67, 33)", 0), ("(35, 49, 67, 33)", -1)])


@pytest.mark.parametrize("target", ["cortex-m0", "cortex-m3"])
def test_assembly_without_simd_gives_the_same_bits(on_host, target):
    names = ["(2, 3, 3, 4)", "(35, 49, 67, 33)", "extremes", "sharp", "flat", "window", "rounded"]
    assert_same_bits(on_host, target, [(name, -1) for name in names])


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("cortex-m0", BuildOptions(optimisation="-Os", flags=STRICT)),
        ("cortex-m4", BuildOptions("clang", "-O0", STRICT)),
        ("cortex-m55", BuildOptions("clang", "-O2", STRICT)),
        ("cortex-m55", BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE"))),
    ],
    ids=["m0", "m4 clang", "m55 clang", "m55 twins"],
)
@pytest.mark.slow
def test_other_builds_give_the_same_bits(on_host, target, options):
    names = ["(13, 17, 33, 8)", "far values", "bias and padding"]
    assert_same_bits(on_host, target, [(name, -1) for name in names], options)
