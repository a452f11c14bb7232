"""Layers that exporters and quantisers spell in other ways still reach their kernels, and are right."""

import numpy as np
import pytest
from fused_graphs import contents
from harness import fused, kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.frontend.onnx_reference import run_onnxruntime


def i64(*values):
    return np.int64(values)


def cut(b, x, start, end, axis=-1, step=1):
    return b.Slice(x, i64(start), i64(end), i64(axis), i64(step))


def einsum_attention(b):
    """As Keras has it, with the keys first."""
    q, k, v = (b.Einsum(b.float_input(2, 5, 6), b.normal(6, 2, 4), equation="abc,cde->abde") for _ in range(3))
    weights = b.Softmax(b.Einsum(k, q, equation="aecd,abcd->acbe"))
    return b.Einsum(weights, v, equation="...cbe,...ecd->...bcd")


def weights_first(b):
    y = b.MatMul(b.normal(3, 6), b.Transpose(b.float_input(2, 5, 6), perm=[0, 2, 1]))
    return b.MatMul(b.Transpose(y, perm=[0, 2, 1]), b.normal(3))


def tensorflow_norm(b):
    x = b.float_input(2, 3, 8)
    centred = b.Sub(x, mean := b.ReduceMean(x, i64(-1)))
    factor = b.Mul(b.Reciprocal(b.Sqrt(b.Add(b.ReduceMean(b.Mul(centred, centred), i64(-1)), 1e-6))), b.normal(8))
    return b.Add(b.Mul(x, factor), b.Sub(b.normal(8), b.Mul(mean, factor)))


def causal_convolution(b):
    y = b.Conv(b.Transpose(b.float_input(1, 9, 4), perm=[0, 2, 1]), b.normal(4, 1, 3), group=4, pads=[2, 2])
    return b.Transpose(cut(b, cut(b, y, 0, 9), 0, 99), perm=[0, 2, 1])


def image(b, x):
    return b.Transpose(x, perm=[0, 3, 1, 2])


def branches_to_tokens(b):
    x = image(b, b.float_input(1, 4, 6, 3))
    joined = b.Concat(*(b.Conv(x, b.normal(n, 3, 2, 2), strides=[2, 2]) for n in (4, 5)), axis=1)
    return b.Transpose(b.Reshape(joined, i64(1, 9, 6)), perm=[0, 2, 1])


def unsigned_lookup_and_pool(b):
    rows = b.Gather(b.rng.integers(0, 256, (9, 4), "uint8"), b.input(b.rng.integers(0, 9, (3, 1, 6))))
    pooled = b.MaxPool(b.Transpose(rows, perm=[0, 2, 1]), kernel_shape=[3], pads=[1, 1])
    return b.DequantizeLinear(b.Transpose(pooled, perm=[0, 2, 1]), 0.1, np.uint8(7))


def int8_maximum(b):
    return b.quantised(b.ReduceMax(b.int8_input(2, 5, 4), i64(1)), 0.03, -5)


def silu_to_float(b):
    x = b.int8_input(2, 8)
    return b.Mul(x, b.Sigmoid(x))


# The layers that each becomes, and the operators that are left between them.
SPELLINGS = {
    einsum_attention: (["FloatDense"] * 3 + ["FloatAttention"], []),
    weights_first: (["FloatDense"] * 2, []),
    tensorflow_norm: (["FloatNorm"], []),
    causal_convolution: (["FloatDepthwise"], ["strided_slice"]),
    branches_to_tokens: (["FloatConvolution"] * 2, ["concat"]),
    unsigned_lookup_and_pool: (["Embedding", "Pool"], ["dequantize"]),
    int8_maximum: ([], ["max"]),
    silu_to_float: (["FloatActivation"], ["dequantize"]),
}


@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda spelling: spelling.__name__)
def test_it_fuses_and_keeps_its_meaning(spelling):
    b = Builder()
    model = b.model(spelling(b))
    module, (expected,) = fused(model), run_onnxruntime(model, list(b.samples.values()))
    assert contents(module) == SPELLINGS[spelling]
    np.testing.assert_allclose(run_with_stock_tvm(module, b.samples), expected, rtol=1e-4, atol=1e-4)


def test_calibration_joins_branches_as_int8():
    b = Builder()
    module = fused(b.model(b.MatMul(branches_to_tokens(b), b.normal(9, 2))), b.samples)
    assert contents(module) == (["Convolution", "Convolution", "Rearrange", "Dense"], ["quantize", "dequantize"])


@pytest.mark.parametrize("value", [0.0, -0.5])
def test_padding_and_picking_between_convolutions_move_int8_with_channels_last(value):
    b = Builder(samples=8)
    x = b.Conv(b.float_input(1, 4, 5, 6), b.normal(8, 4, 1, 1))
    x = b.Gather(b.Pad(x, np.int64([0, 4, 1, 0, 0, 0, 0, 2]), value), np.int64([0, 0, 3, 5, 5, 1, 2]), axis=2)
    model = b.model(b.Conv(x, b.normal(4, 12, 1, 1)))
    module = fused(model, b.samples)
    layers, rest = contents(module)
    assert len(layers) == 4 and sorted(rest) == ["dequantize", "permute_dims", "permute_dims", "quantize"]
    (expected,) = run_onnxruntime(model, list(b.samples.values()))
    np.testing.assert_allclose(run_with_stock_tvm(module, b.samples), expected, atol=0.03 * np.abs(expected).max())


ANGLES = np.arange(5)[:, None] * [1, 0.3, 0.1, 0.02]


def halves(b, x):
    turned, angles = b.Concat(b.Neg(cut(b, x, 4, 8)), cut(b, x, 0, 4), axis=-1), np.tile(ANGLES, 2)
    return b.Add(b.Mul(x, np.cos(angles)), b.Mul(turned, np.sin(angles)))


def rotary_halves(b):
    return halves(b, b.int8_input(2, 3, 5, 8))


def rotary_partial(b):
    x = b.int8_input(1, 2, 5, 11)
    return b.Concat(halves(b, cut(b, x, 0, 8)), cut(b, x, 8, 11), axis=-1)


def rotary_interleaved(b):
    x, cos, sin = b.int8_input(1, 5, 2, 8), np.cos(ANGLES)[:, None], np.sin(ANGLES)[:, None]
    even, odd = cut(b, x, 0, 8, step=2), cut(b, x, 1, 8, step=2)
    pair = b.Sub(b.Mul(even, cos), b.Mul(odd, sin)), b.Add(b.Mul(even, sin), b.Mul(odd, cos))
    return b.Concat(*(b.Unsqueeze(part, i64(-1)) for part in pair), axis=-1)


def batch_norm(b):
    """onnxruntime's quantiser stores the scale and the bias as integers."""
    gamma, beta = (b.int8_weights(b.normal(5, deviation=40), 0.02, 0) for _ in range(2))
    y = b.BatchNormalization(image(b, b.int8_input(2, 3, 4, 5)), gamma, beta, b.normal(5), b.normal(5) ** 2 + 0.1)
    return b.Transpose(b.Relu(y), perm=[0, 2, 3, 1])


def test_rotations_and_a_lone_batch_norm_are_within_a_step():
    b = Builder()
    layers = (rotary_halves, rotary_partial, rotary_interleaved, batch_norm)
    model = b.model(*(b.quantised(layer(b), 0.0413) for layer in layers))
    module = tvm_tiny.compile(model, "cortex-m7")
    assert sorted(kernels(module)) == ["rotary"] * 3 + ["scale"]
    for actual, expected in zip(module.run(b.samples), run_onnxruntime(model, list(b.samples.values())), strict=True):
        assert steps_apart(actual, expected) <= 1 and np.mean(actual != expected) < 0.02


def test_a_mix_of_different_rows_is_no_rotation():
    b = Builder()
    x = b.int8_input(4, 6)
    rolled = b.Concat(cut(b, x, 1, 4, axis=0), cut(b, x, 0, 1, axis=0), axis=0)
    assert "Rotary" not in contents(fused(b.model(b.quantised(b.Add(x, rolled)))))[0]


def test_a_padding_mask_that_is_added_to_the_scores():
    """Its kernel breaks out of a loop of one step, which TVM would remove."""
    b = Builder(samples=4)
    x, kept = b.float_input(1, 6, 8), b.input((np.arange(6) < np.arange(3, 7)[:, None, None, None]).astype("float32"))
    scores = b.Add(b.Mul(b.MatMul(x, b.Transpose(x, perm=[0, 2, 1])), 0.1), b.Mul(b.Sub(1.0, kept), -1e4))
    module = tvm_tiny.compile(b.model(b.MatMul(b.Softmax(scores), x)), "host", calibration=b.samples)
    assert "attention" in kernels(module) and module.verify(b.samples, tolerance=0.03).passed
