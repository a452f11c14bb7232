import numpy as np
import pytest
from harness import fused, kernels, run_with_stock_tvm
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.relay_passes.graph.composite import composites, operator_of


def two_layers(b):
    hidden = b.Relu(b.Add(b.MatMul(b.float_input(4, 32), b.normal(32, 16)), b.normal(16)))
    return b.model(b.MatMul(hidden, b.normal(16, 8)))


def test_nothing_is_quantised_unless_asked():
    b = Builder()
    module = tvm_tiny.compile(two_layers(b), "host")
    assert module.verify(b.samples).outputs[0].error < 1e-6


def test_calibrated_layers_take_integer_kernels_and_keep_float_edges():
    b = Builder(samples=16)
    module = tvm_tiny.compile(two_layers(b), "host", calibration=b.samples)
    assert kernels(module).count("dense") == 2
    assert [tensor.dtype for tensor in module.inputs + module.outputs] == ["float32", "float32"]
    result = module.verify(b.samples)
    assert result.tolerance == 0.15 and 1e-4 < result.outputs[0].error < 0.03


def test_stock_tvm_runs_the_fused_module():
    b = Builder(samples=16)
    model = two_layers(b)
    ours = tvm_tiny.compile(model, "host", calibration=b.samples).run(b.samples)
    theirs = run_with_stock_tvm(fused(model, b.samples), b.samples)
    assert np.linalg.norm(ours - theirs) < 0.005 * np.linalg.norm(theirs)


def test_zeros_and_groups_of_four_values_survive():
    b = Builder()
    centroids = b.normal(16, 2, 4) * (np.arange(4) > 0)
    weights = np.take_along_axis(centroids, b.rng.integers(0, 4, (16, 2, 32)), 2).reshape(16, 64)
    ((_, composite),) = composites(fused(b.model(b.MatMul(b.float_input(1, 64), weights.T)), b.samples))
    integers = operator_of(composite).linear.weights
    assert np.all(integers[weights == 0] == 0)
    assert max(len(set(group)) for group in integers.reshape(-1, 32).tolist()) <= 4


def test_a_dead_channel_keeps_its_bias():
    b = Builder(samples=8)
    weights = b.normal(32, 4) * [1, 1e-20, 0, 1]
    model = b.model(b.Add(b.MatMul(b.float_input(1, 32), weights), [0.0, 5.0, -5.0, 0.0]))
    module = tvm_tiny.compile(model, "host", calibration=b.samples)
    assert "dense" in kernels(module)
    np.testing.assert_allclose(module.run(b.samples)[:, 0, 1:3], np.tile([5, -5], (8, 1)), atol=0.2)


@pytest.mark.parametrize("fill", [-np.inf, -3.4e38, -1e9])
def test_a_mask_never_enters_a_range(fill):
    b = Builder(samples=8)
    mask = b.input(np.tile(np.float32([0, 0, 0, fill]), (8, 1, 1)))
    model = b.model(b.Softmax(b.Add(b.MatMul(b.float_input(3, 8), b.normal(8, 4, deviation=0.3)), mask)))
    assert tvm_tiny.compile(model, "host", calibration=b.samples).verify(b.samples).outputs[0].error < 0.03


def test_nan_in_the_samples_is_refused():
    b = Builder()
    model = two_layers(b)
    b.samples["x0"][1, 0, 0] = np.nan
    with pytest.raises(tvm_tiny.InputError, match=r"'x0' hold NaN"):
        tvm_tiny.compile(model, "host", calibration=b.samples)


def test_an_output_may_be_a_reshaped_product():
    b = Builder(samples=8)
    model = b.model(b.Reshape(b.MatMul(b.float_input(1, 1, 8), b.normal(8, 6)), np.array([1, 6])))
    assert "dense" in kernels(tvm_tiny.compile(model, "host", calibration=b.samples))
