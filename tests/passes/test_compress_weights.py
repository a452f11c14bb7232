"""The options of `compile` that prune and cluster with no training."""

import numpy as np
import pytest
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.relay_passes.analysis.weight_compression import Clustering, Pruning


def network(quantised=False):
    b = Builder(samples=8)
    rounded = (lambda x: b.rounded(x, 0.03, 0)) if quantised else (lambda x: x)

    def weights(*shape, axis=0):
        values = b.normal(*shape, deviation=(shape[axis] / np.prod(shape)) ** 0.5)
        return (
            b.int8_weights((values * 100).round().clip(-127, 127), [0.01] * shape[axis], axis) if quantised else values
        )

    x = rounded(b.Conv(rounded(b.float_input(1, 8, 6, 6)), weights(16, 8, 2, 2), name="full"))
    x = rounded(b.Conv(x, weights(16, 1, 3, 9), group=16, pads=[0, 3, 0, 3], name="depthwise"))
    x = rounded(b.MatMul(rounded(b.Flatten(x)), weights(144, 24, axis=1), name="head"))
    return b.model(x), b.samples


@pytest.mark.parametrize("kind", ["float", "calibrated", "quantised"])
def test_the_named_layers_are_stored_packed_and_verify_shows_the_loss(kind):
    model, samples = network(kind == "quantised")
    calibration = samples if kind == "calibrated" else None
    prune = {"full": (0.75, 2), "depth*": 0.75}
    module = tvm_tiny.compile(model, "host", calibration=calibration, prune=prune, cluster={"h???": 48})
    formats = {layer.name: layer.weight_format for layer in module.report.layers if layer.weight_format}
    assert "sparse" in formats["full"] and "codebook" in formats["head"]
    assert kind == "float" or "sparse" in formats["depthwise"]
    with pytest.raises(tvm_tiny.VerificationError):
        module.verify(samples)


def test_the_compiled_layer_computes_with_the_pruned_weights():
    b = Builder()
    weights = b.normal(8, 3) * np.repeat([[9, 0.01, 9], [0.01, 9, 0.01]], 4, 0)
    module = tvm_tiny.compile(b.model(b.MatMul(b.float_input(1, 8), weights)), "host", prune={"*": 0.5})
    kept = weights * np.repeat([[1, 0, 1], [0, 1, 0]], 4, 0)
    np.testing.assert_allclose(module.run(b.samples), b.samples["x0"] @ kept, atol=1e-5)


def test_clustering_finds_four_clouds_and_keeps_what_has_four_values():
    rng = np.random.default_rng(0)
    centres = np.tile([-3.0, -1, 1, 3], (5, 10))
    np.testing.assert_allclose(Clustering(32)(centres + rng.normal(0, 0.02, centres.shape)), centres, atol=0.06)
    lopsided = np.array([[0.0] * 29 + [1, 2, 3]])
    np.testing.assert_array_equal(Clustering(32)(lopsided), lopsided)


def test_pruning_takes_a_short_last_block():
    assert Pruning(0.5, 4)(np.array([[1, 1, 1, 1, 9], [2, 2, 2, 2, 3]])).tolist() == [[0, 0, 0, 0, 9], [2, 2, 2, 2, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prune": {"hed": 0.5}}, "named 'hed'.*'head'"),
        ({"cluster": {"depthwise": 32}}, "No layer that can be clustered"),
        ({"prune": {"*": 0.5}, "cluster": {"head": 32}}, "both pruned and clustered"),
        ({"prune": {"head": 75}}, "such as 0.75"),
        ({"prune": {"head": (0.5, 3)}}, "2 or 4"),
        ({"cluster": {"head": 20}}, "multiple of 16"),
        ({"prune": 0.5}, "by layer"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        tvm_tiny.compile(network()[0], "host", **options)
