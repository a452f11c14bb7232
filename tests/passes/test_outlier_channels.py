import numpy as np
import pytest
from harness import fused, kernels
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.relay_passes import quantise_by_calibration
from tvm_tiny.relay_passes.graph.composite import composites, operator_of

pytestmark = pytest.mark.slow

SIZES = np.where(np.isin(np.arange(32), [3, 17]), 300, 1).astype("float32")


def feed_forward(b):
    """As in a trained transformer, two channels of the sum are huge, and the norm's gamma hides them."""
    x = b.float_input(1, 6, 32)
    hidden = b.Gelu(b.Add(b.MatMul(x, b.normal(32, 64, deviation=0.2)), b.normal(64)))
    bias = (SIZES - 1) * np.sign(np.arange(32) - 10.0)
    fed = b.Add(b.MatMul(hidden, b.normal(64, 32, deviation=0.1), name="contract"), bias)
    normalised = b.LayerNormalization(b.Add(x, fed), np.where(SIZES > 1, 0.0, 1.0), np.zeros(32))
    return b.model(b.MatMul(normalised, b.normal(32, 8)))


def unscaled_features(b, weights):
    return b.model(b.MatMul(b.input(b.normal(b.sample_count, 2, 32) * SIZES), weights))


def uneven_neurons(b):
    hidden = b.Relu(b.Add(b.MatMul(b.float_input(4, 16), b.normal(16, 32) * SIZES), b.normal(32)))
    return b.model(b.MatMul(hidden, b.normal(32, 8) / SIZES[:, None]))


def uneven_norm_read_twice(b):
    x = b.LayerNormalization(b.float_input(1, 6, 32), SIZES, np.zeros(32))
    first = b.Gather(x, np.int64(0), axis=1)
    return b.model(*(b.MatMul(each, b.normal(32, 8) / SIZES[:, None]) for each in (x, first)))


def errors(model, b):
    module = tvm_tiny.compile(model, "host", calibration=b.samples)
    return module, [output.error for output in module.verify(b.samples, tolerance=10).outputs]


@pytest.mark.parametrize(("make", "dense"), [(feed_forward, 3), (uneven_neurons, 2), (uneven_norm_read_twice, 2)])
def test_outliers_do_not_drown_the_other_channels_and_products_stay_int8(make, dense, monkeypatch):
    b = Builder(samples=16)
    model = make(b)
    module, levelled = errors(model, b)
    assert kernels(module).count("dense") == dense and "dense float" not in kernels(module)
    monkeypatch.setattr(quantise_by_calibration, "_HARMLESS_ERROR", np.inf)
    assert min(errors(model, b)[1]) > 0.2 and max(levelled) < 0.1


def test_float_layers_are_reported_and_no_layer_is_blamed_for_its_factors():
    b = Builder(samples=16)
    module = tvm_tiny.compile(feed_forward(b), "host", calibration=b.samples)
    assert "layers of this quantised model run in float" in str(module.report)
    assert "contract" in [layer.name for layer in module.report.layers]
    b = Builder(samples=16)
    module = tvm_tiny.compile(uneven_neurons(b), "host", calibration=b.samples)
    assert max(layer.error for layer in module.verify(b.samples, by_layer=True).layers) < 0.1


def test_outliers_that_do_no_harm_cost_nothing():
    b = Builder(samples=16)
    x = b.LayerNormalization(b.float_input(6, 32), SIZES, np.zeros(32))
    module = tvm_tiny.compile(b.model(b.MatMul(x, b.normal(32, 8))), "host", calibration=b.samples)
    assert kernels(module) == ["general", "layer_norm", "dense", "general"]


def test_pruned_weights_stay_pruned():
    b = Builder(samples=16)
    weights = b.normal(32, 8) / SIZES[:, None] * np.repeat(b.rng.random((8, 8)) < 0.5, 4, 0)
    module, (error,) = errors(unscaled_features(b, weights), b)
    assert error < 0.1 and any("block-sparse" in layer.weight_format for layer in module.report.layers)


def test_a_codebook_takes_no_factors():
    b = Builder(samples=16)
    weights = b.rng.choice(np.float32([-1, 0, 0.5, 1]), (32, 8)) * (SIZES[:, None] == 1)
    weights[3] = 0.5 * (np.arange(8) == 0)
    ((_, composite),) = composites(fused(unscaled_features(b, weights), b.samples))
    assert max(len(set(row)) for row in operator_of(composite).linear.weights.tolist()) <= 4
