"""Encoders skip their padding, and give the padded run's results for every mask."""

import length
import numpy as np
import pytest
from onnx import TensorProto
from onnx_builder import Builder

import tvm_tiny

WINDOW, WIDTH, HEADS = 70, 16, 2
LOWEST = float(np.finfo(np.float32).min)


def masks():
    """Padding on the right, of lengths around every step and tier; then on the left, with holes, and nothing else."""
    places = np.arange(WINDOW)
    right = [places < length for length in (WINDOW, 1, 2, 5, 12, 13, 16, 17, 33, 34, 64, 65, WINDOW - 1)]
    return np.int64([*right, places >= 60, (places > 3) & (places < 9), (places % 3 == 0) & (places < 20), places < 0])


def by_flags(b, mask, scores):
    return b.Where(b.Unsqueeze(b.Equal(mask, np.int64(0)), np.int64([1, 2])), LOWEST, scores)


def by_bias(b, mask, scores, fill=LOWEST):
    shown = b.Cast(b.Unsqueeze(mask, np.int64([1, 2])), to=TensorProto.FLOAT)
    return b.Add(scores, b.Mul(b.Sub(1.0, shown), fill))


def by_expanded_bias(b, mask, scores):
    """As transformers 4 does for scaled_dot_product_attention."""
    square = b.Expand(b.Unsqueeze(mask, np.int64([1, 2])), np.int64([1, 1, WINDOW, WINDOW]))
    hidden = b.Sub(1.0, b.Cast(square, to=TensorProto.FLOAT))
    return b.Add(scores, b.Where(b.Cast(hidden, to=TensorProto.BOOL), LOWEST, hidden))


def causal_and_flags(b, mask, scores):
    return by_flags(b, mask, b.Where(np.tri(WINDOW, dtype=bool), scores, LOWEST))


def unmasked(b, mask, scores):
    return scores


def first_token(b, rows, x):
    return b.Gather(x, np.int64(0), axis=1)


def masked_sum(b, rows, x):
    return b.ReduceSum(b.Mul(x, rows), np.int64([1]), keepdims=0)


def encoder(masking=by_flags, pooling=first_token, convolution=None):
    b = Builder()

    def linear(x, depth=WIDTH, outputs=WIDTH):
        return b.Add(b.MatMul(x, b.normal(depth, outputs, deviation=depth**-0.5)), b.normal(outputs, deviation=0.1))

    def heads(x, order):
        return b.Transpose(b.Reshape(linear(x), np.int64([1, WINDOW, HEADS, -1])), perm=order)

    def norm(x):
        return b.LayerNormalization(x, 1 + b.normal(WIDTH, deviation=0.1), b.normal(WIDTH, deviation=0.1))

    shown = masks()[:, None]
    ids, mask = b.input(b.rng.integers(0, 30, shown.shape), "ids"), b.input(shown, "mask")
    rows = b.Unsqueeze(b.Cast(mask, to=TensorProto.FLOAT), np.int64([2]))
    x = norm(b.Add(b.Gather(b.normal(30, WIDTH), ids), b.normal(1, WINDOW, WIDTH)))
    for layer in range(2):
        scores = masking(b, mask, b.Mul(b.MatMul(heads(x, [0, 2, 1, 3]), heads(x, [0, 2, 3, 1])), 0.3))
        mixed = b.Transpose(b.MatMul(b.Softmax(scores), heads(x, [0, 2, 1, 3])), perm=[0, 2, 1, 3])
        x = norm(b.Add(x, linear(b.Reshape(mixed, np.int64([1, WINDOW, WIDTH])))))
        if layer == 0:
            x = norm(b.Add(x, linear(b.Gelu(linear(x, WIDTH, 24)), 24)))
            x = convolution(b, rows, x) if convolution else x
    return b.model(linear(pooling(b, rows, x), WIDTH, 3)), b.samples


def convolved(b, x, pads, group):
    weights = b.normal(WIDTH, WIDTH // group, sum(pads) + 1, deviation=0.3)
    return b.Transpose(b.Conv(b.Transpose(x, perm=[0, 2, 1]), weights, group=group, pads=pads), perm=[0, 2, 1])


def masked_convolutions(b, rows, x):
    return b.Add(x, convolved(b, b.Mul(convolved(b, b.Mul(x, rows), [2, 3], WIDTH), rows), [1, 1], 1))


def both_ways(model, samples, target, is_int8):
    """The kernels that skip padding, after checking their results against those of a build that does not."""
    calibration = {name: array[:13] for name, array in samples.items()} if is_int8 else None
    skipping = tvm_tiny.compile(model, target, calibration=calibration)
    padded = tvm_tiny.compile(model, "host", calibration=calibration, optimize="size")
    assert not any("by length" in layer.kernel for layer in padded.report.layers)
    actual, expected = skipping.run(samples), padded.run(samples)
    assert np.isfinite(expected).all() and len(np.unique(expected)) > 20
    # Float sums are taken in the order of their tiles, which differ between the two builds.
    np.testing.assert_allclose(actual, expected, rtol=0, atol=0 if is_int8 else 1e-4)
    return skipping


def whole_window(module):
    """The kernels for a layer of tokens that take no notice of the length."""
    kinds = ("dense", "attention", "layer_norm", "norm", "table", "depthwise", "convolution", "activation")
    found = [layer.kernel for layer in module.report.layers if layer.kernel.startswith(kinds)]
    return [kernel for kernel in found[:-1] if "by length" not in kernel]  # the last is the classifier


@pytest.mark.slow
@pytest.mark.parametrize(
    ("masking", "pooling", "convolution", "target", "is_int8"),
    [
        (by_flags, masked_sum, masked_convolutions, "cortex-m55", True),
        (by_bias, first_token, None, "cortex-m4", True),
        (causal_and_flags, masked_sum, lambda b, rows, x: convolved(b, x, [3, 0], WIDTH), "host", True),
        (by_expanded_bias, masked_sum, masked_convolutions, "host", False),
        (causal_and_flags, first_token, None, "host", False),
    ],
)
def test_every_layer_skips_padding_and_every_mask_gives_the_padded_result(
    masking, pooling, convolution, target, is_int8
):
    module = both_ways(*encoder(masking, pooling, convolution), target, is_int8)
    assert whole_window(module) == []


@pytest.mark.slow
def test_a_convolution_that_sees_padding_keeps_all_rows_before_it():
    model, samples = encoder(convolution=lambda b, rows, x: convolved(b, x, [1, 1], WIDTH))
    kept = whole_window(both_ways(model, samples, "host", True))
    assert sum(kernel.startswith("attention") for kernel in kept) == 1


@pytest.mark.parametrize(
    ("masking", "pooling"),
    [(by_flags, lambda b, rows, x: x), (by_flags, lambda b, rows, x: b.ReduceMean(x, np.int64([1])))],
)
def test_padding_that_reaches_the_output_is_computed(masking, pooling):
    model, samples = encoder(masking, pooling)
    module = tvm_tiny.compile(model, "host")
    assert sum("by length" in layer.kernel for layer in module.report.layers) == 4  # only keys and values
    module.verify(samples)


@pytest.mark.slow
def test_a_mask_too_mild_to_hide_anything_skips_nothing():
    model, samples = encoder(lambda b, mask, scores: by_bias(b, mask, scores, -2.0))
    both_ways(model, samples, "host", True)


@pytest.mark.slow
def test_skipped_floats_may_hold_anything():
    model, samples = encoder(by_bias, masked_sum)
    table = next(tensor for tensor in model.graph.initializer if tuple(tensor.dims) == (30, WIDTH))
    clean = tvm_tiny.compile(model, "host").run({name: array[:13] for name, array in samples.items()})
    table.raw_data += np.full(WIDTH, 3e38, np.float32).tobytes()  # its sums overflow
    table.dims[0] += 1
    ids = np.where(samples["mask"], samples["ids"], 30)[:13]
    assert np.array_equal(tvm_tiny.compile(model, "host").run({"ids": ids, "mask": samples["mask"][:13]}), clean)


@pytest.mark.slow
def test_a_budget_that_cannot_hold_it_gives_it_up_and_says_so():
    model, _ = encoder()
    smallest = tvm_tiny.compile(model, optimize="size").report
    report = tvm_tiny.compile(model, flash=smallest.flash_bytes + 200).report
    assert report.flash_bytes <= smallest.flash_bytes + 200 and "padding is computed too" in str(report)
    assert not any("by length" in layer.kernel for layer in report.layers) and "padding" not in str(smallest)


@pytest.mark.slow
def test_ten_tokens_cost_the_example_a_fifteenth_of_a_full_window(cortex_m_tools):
    samples = length.sentences((256, 10, 13, 40, 250))
    module = tvm_tiny.compile(length.MODEL, "cortex-m7", calibration=samples)
    full, short = (module.profile(length.sentences((tokens,))).instructions for tokens in (256, 10))
    assert 15 * short <= full
    padded = tvm_tiny.compile(length.MODEL, "host", calibration=samples, optimize="size")
    assert np.array_equal(module.run(samples), padded.run(samples))
