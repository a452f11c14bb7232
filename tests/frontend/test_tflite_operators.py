"""Every TFLite operator against TFLite Micro. A model holds many cases side by side, since builds are slow."""

import itertools

import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, kernels
from tflite_builder import RELU, RELU6, RELU_N1_TO_1, SAME, VALID, Builder

import tvm_tiny

EVERY_VALUE = np.arange(-128, 128, dtype=np.int8)


def verified(b, tmp_path, target="host"):
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), target)
    assert module.verify(b.samples).tolerance <= (0 if b.dtype == "int8" else 2e-4)
    return module


def convolutions(b):
    x = b.input(1, 9, 8, 4)
    b.convolution(x, 5, (3, 3), FusedActivationFunction=RELU)
    b.convolution(x, 4, (4, 1), (2, 3), FusedActivationFunction=RELU6, scale=0.0625, zero_point=-100)
    b.convolution(x, 6, (2, 3), dilation=(2, 3), padding=VALID, groups=2)
    b.convolution(x, 3, (1, 1), FusedActivationFunction=RELU_N1_TO_1, scale=1 / 12.5)  # its limits are ties
    b.convolution(x, 4, (3, 3), (2, 2), groups=0)
    b.convolution(x, 12, (2, 5), dilation=(3, 1), groups=0, FusedActivationFunction=RELU)
    b.convolution(b.input(2, 1, 12, 1), 8, (1, 4), (1, 2), groups=0)
    b.convolution(b.PAD(x, [(0, 0), (0, 1), (2, 1), (0, 0)], shape=(1, 10, 11, 4)), 4, (3, 3), (2, 2), padding=VALID)


def transposed_convolutions(b):
    x = b.input(2, 3, 4, 3)
    for kernel, stride, padding, size in [
        ((2, 2), (2, 2), VALID, (6, 8)),
        ((3, 4), (2, 2), SAME, (6, 8)),
        ((5, 2), (1, 3), VALID, (7, 11)),
        ((7, 3), (2, 3), SAME, (5, 10)),
    ]:
        weights, shape = b.weights(2, *kernel, 3, scale=[0.002, 0.0031]), (2, *size, 2)
        options = {"StrideH": stride[0], "StrideW": stride[1], "Padding": padding}
        b.TRANSPOSE_CONV(shape, weights, x, b.bias(x, weights, 2), like=x, shape=shape, **options)


def matrix_products(b):
    x, weights = b.input(2, 3, 8), b.weights(5, 8)
    b.FULLY_CONNECTED(x, weights, b.bias(x, weights, 5), shape=(2, 3, 5), KeepNumDims=True)
    b.FULLY_CONNECTED(x, b.weights(3, 24), shape=(2, 3), FusedActivationFunction=RELU)
    b.BATCH_MATMUL(x, b.weights(8, 4), shape=(2, 3, 4))
    b.BATCH_MATMUL(x, b.weights(2, 4, 8, zero_point=9), shape=(2, 3, 4), AdjY=True)
    b.BATCH_MATMUL(x, b.input(3, 1, 8, 5, zero_point=20), shape=(3, 2, 3, 5), scale=0.5)
    b.BATCH_MATMUL(x, b.input(2, 4, 3), shape=(2, 8, 4), scale=0.3, AdjX=True, AdjY=True)


def pools(b):
    for channels, window, stride, padding, activation in [
        (3, (3, 3), (1, 1), SAME, 0),
        (21, (2, 2), (2, 2), SAME, RELU),
        (6, (4, 3), (2, 1), SAME, RELU_N1_TO_1),
        (40, (7, 5), (1, 1), VALID, 0),
        (9, (9, 2), (3, 3), SAME, 0),
    ]:
        x = b.input(2, 7, 5, channels)
        for operator in ("AVERAGE_POOL_2D", "MAX_POOL_2D"):
            b.pool(operator, x, window, stride, padding, FusedActivationFunction=activation)


def reductions(b):
    x = b.input(2, 5, 3, 6)
    for axes, keep, scale in [
        ((1, 2), True, 0.0431),
        ((-1,), False, 0.017),
        ((0, 2), False, 0.3),
        ((3, 1), True, 0.002),
    ]:
        shape = np.zeros(x.shape).max(axes, keepdims=keep).shape
        b.MEAN(x, axes, shape=shape, scale=scale, zero_point=11, KeepDims=keep)
        b.REDUCE_MAX(x, axes, shape=shape, KeepDims=keep)


def broadcasts(b):
    x = b.input(2, 3, 4, 5)
    for shape in [(), (5,), (2, 1, 1, 5), (3, 1, 1)]:
        other = b.weights(*shape, scale=0.0213, zero_point=30) if len(shape) < 4 else b.input(*shape, scale=0.02)
        b.ADD(other, x, like=x, scale=0.0577)
        b.SUB(x, other, scale=0.0611, FusedActivationFunction=RELU6)
        b.SUB(other, x, like=x)
        b.MUL(other, x, like=x, scale=0.09)
        b.PRELU(x, other, scale=0.05, zero_point=9)
    b.MUL(b.input(4, 1), b.input(1, 5), shape=(4, 5), scale=0.2, FusedActivationFunction=RELU)
    b.ADD(x, x, scale=0.08)


def activations(b):
    x = b.input(3, 50)
    for operator in ("RELU", "RELU6", "RELU_N1_TO_1", "RELU_0_TO_1", "HARD_SWISH", "GELU"):
        getattr(b, operator)(x)
    b.GELU(b.LEAKY_RELU(x, Alpha=0.2), Approximate=True)
    b.LOGISTIC(x, scale=1 / 256, zero_point=-128)
    b.TANH(x, scale=1 / 128, zero_point=0)
    b.SOFTMAX(x, scale=1 / 256, zero_point=-128, Beta=0.7)


def resizes(b):
    x = b.input(2, 5, 4, 3)
    for size, options in itertools.product(
        [(10, 8), (3, 7), (1, 13)], [{}, {"AlignCorners": 1}, {"HalfPixelCenters": 1}]
    ):
        b.RESIZE_BILINEAR(x, size, shape=(2, *size, 3), **options)
        b.RESIZE_NEAREST_NEIGHBOR(x, size, shape=(2, *size, 3), **options)


def data_movement(b):
    x, y = b.input(2, 4, 6), b.input(2, 4, 6)
    b.CONCATENATION(x, y, x, shape=(2, 12, 6), Axis=-2)
    b.PACK(x, y, shape=(2, 4, 2, 6), Axis=2, ValuesCount=2)
    b.PAD(x, [(1, 0), (0, 0), (2, 3)], shape=(3, 4, 11))
    b.ARG_MAX(x, 1, shape=(2, 6), dtype="int32", scale=(), OutputType=2)
    b.TRANSPOSE(x, (2, 0, 1), shape=(6, 2, 4))
    b.SQUEEZE(b.EXPAND_DIMS(y, 1, shape=(2, 1, 4, 6)), shape=(2, 4, 6))
    b.SPLIT(-1, x, like=x, shape=(2, 4, 2), parts=3, NumSplits=3)
    b.STRIDED_SLICE(x, (-1, 1, 0), (0, 100, 0), (1, 2, -2), shape=(2, 3), BeginMask=4, EndMask=4, ShrinkAxisMask=1)
    b.GATHER(x, [[3, 0], [1, 1]], shape=(2, 2, 2, 6), Axis=1)
    b.GATHER(b.weights(7, 3), b.feed(b.rng.integers(0, 7, (4, 5), dtype=np.int32), scale=()), shape=(5, 3))


def shape_arithmetic(b):
    x = b.input(2, 4, 6)
    shape = b.SHAPE(x, shape=(3,), dtype="int32", scale=(), OutType=2)
    batch = b.STRIDED_SLICE(shape, [0], [1], [1], shape=(), ShrinkAxisMask=1)
    rest = b.REDUCE_PROD(b.GATHER(shape, [1, 2], shape=(2,)), [0], shape=())
    b.RESHAPE(x, b.PACK(batch, rest, shape=(2,), ValuesCount=2), shape=(2, 24))
    doubled = b.CONCATENATION(b.MUL(b.RESHAPE(batch, [1], shape=(1,)), [2]), [-1], shape=(2,))
    b.RESHAPE(x, doubled, shape=(4, 12))


LAYERS = [convolutions, matrix_products, pools, reductions, broadcasts, activations]
OTHERS = [transposed_convolutions, resizes, data_movement, shape_arithmetic]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int8", "float32"])
@pytest.mark.parametrize("cases", LAYERS + OTHERS)
def test_operators_match_tflite_micro(cases, dtype, tmp_path):
    b = Builder(dtype)
    cases(b)
    module = verified(b, tmp_path)
    if dtype == "int8" and cases in LAYERS:
        assert "general" not in kernels(module)


@pytest.mark.parametrize("target", ["cortex-m0", "cortex-m7", "cortex-m55"])
def test_pools_and_reductions_match_on_each_instruction_set(target, tmp_path):
    b = Builder()
    pools(b)
    reductions(b)
    verified(b, tmp_path, target)


def test_one_input_operators_for_every_input_under_many_scales(tmp_path):
    b = Builder()
    for scale, zero_point in [(0.0007, 127), (1 / 128, 0), (0.0235294, -128), (0.1, 3), (0.37, -50), (3.0, 20)]:
        x = b.feed(EVERY_VALUE[None], scale, zero_point)
        b.LOGISTIC(x, scale=1 / 256, zero_point=-128)
        b.TANH(x, scale=1 / 128, zero_point=0)
        b.RELU6(x)
        for operator in (b.RELU, b.HARD_SWISH, b.QUANTIZE):
            operator(x, scale=scale * b.rng.choice([0.3, 0.5, 0.77, 2]), zero_point=-101)
        b.LEAKY_RELU(x, scale=scale * 0.6, zero_point=-70, Alpha=b.rng.choice([-0.3, 0.1, 1.5]))
    assert set(kernels(verified(b, tmp_path))) == {"table"}


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_add_sub_and_mul_for_every_pair_of_inputs(target, tmp_path):
    b = Builder()
    first, second = (grid.reshape(16, -1) for grid in np.meshgrid(EVERY_VALUE, EVERY_VALUE))
    first, second = (np.hstack([grid, grid[:, :7]]) for grid in (first, second))  # a tail for each vector length
    for scales, zero_points, activation in [
        ((0.03939355, 0.10419496, 0.05094567), (-128, 4, -128), RELU),
        ((0.0713, 0.0178, 0.0831), (12, -30, 5), RELU6),
        ((0.05, 0.05, 0.1), (0, 7, -3), 0),  # half of all sums are ties
        ((0.05, 0.03, 0.1), (3, 7, -3), 0),  # a tenth are within a rounding of a tie
        ((0.9, 0.0004, 0.003), (127, -128, 0), RELU),
    ]:
        x, y = b.feed(first, scales[0], zero_points[0]), b.feed(second, scales[1], zero_points[1])
        for operator in (b.ADD, b.SUB, b.MUL):
            operator(x, y, scale=scales[2], zero_point=zero_points[2], FusedActivationFunction=activation)
    names = [layer.kernel for layer in verified(b, tmp_path, target).report.layers]
    assert ["stepwise" in name for name in names if name.startswith("add")] == [False] * 6 + [True] * 4


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_fully_connected_for_every_input(target, tmp_path):
    b = Builder()
    x = b.feed(np.stack([EVERY_VALUE, b.integers(256)], -1)[None])
    spread = b.weights(16, 2, scale=np.geomspace(0.0003, 0.03, 16))
    b.FULLY_CONNECTED(x, spread, b.bias(x, spread, 16), shape=(256, 16))
    for weights in (b.weights(16, 2, scale=0.00713), b.weights(16, 2, scale=2**-7)):
        b.FULLY_CONNECTED(x, weights, b.bias(x, weights, 16), shape=(256, 16), zero_point=20)
    verified(b, tmp_path, target)


def test_round_scales_whose_ties_show_the_last_bit_of_each_multiplier(tmp_path):
    b = Builder()
    for first, second, result in [(0.05, 0.3, 0.06), (0.07, 0.1, 0.028), (0.03, 0.9, 0.036), (0.11, 0.7, 0.308)]:
        x, y = b.feed(EVERY_VALUE.reshape(1, 256, 1), first), np.arange(-8, 8, dtype=np.int8)
        row = b.feed(y.reshape(1, 1, 16), second, 0)
        for operator in (b.ADD, b.SUB, b.MUL, b.BATCH_MATMUL):
            operator(x, row, shape=(256, 16), scale=result)
        b.PRELU(b.feed(np.tile(EVERY_VALUE[:, None], (1, 1, 16)), first), row, scale=result)
        for scale in (second, [second] * 16):
            b.FULLY_CONNECTED(x, b.constant(y.reshape(16, 1), scale), shape=(256, 16), scale=result)
        b.BATCH_MATMUL(x, b.constant(y.reshape(1, 16), second), shape=(256, 16), scale=result)
        b.MEAN(x, [1], shape=(256,), scale=result)
        for operator in (b.RELU, b.QUANTIZE, b.HARD_SWISH):
            operator(x, scale=result)
        b.LEAKY_RELU(x, scale=result, Alpha=second)
    verified(b, tmp_path)


def test_every_bit_of_a_large_bias_counts(tmp_path):
    b = Builder()
    x = b.feed(EVERY_VALUE.reshape(1, 1, 16, 16, 1))
    weights = b.constant(np.ones((64, 1, 1, 1), np.int8), b.rng.uniform(1e-7, 2e-7, 64))
    ties = np.rint((b.rng.integers(-100, 100, 64) + 0.5) / weights.scale.astype(float)).astype(np.int32)
    b.CONV_2D(x, weights, b.constant(ties, x.scale * weights.scale), shape=(1, 16, 16, 64), StrideH=1, StrideW=1)
    verified(b, tmp_path)


def test_softmax_under_many_scales(tmp_path):
    b = Builder(samples=40)
    for width, scale in [(1, 0.1), (2, 0.0146), (12, 0.1447), (10, 0.9), (7, 40.0), (300, 0.03), (5, 1e-5)]:
        b.SOFTMAX(b.input(8, width, scale=scale), scale=1 / 256, zero_point=-128, Beta=1.0)
    verified(b, tmp_path)


@pytest.mark.parametrize("target", ["host", "cortex-m7"])
def test_float_edges_round_ties_away_from_zero(target, tmp_path):
    b = Builder()
    for scale in (0.25, 0.0431):
        halves = np.arange(-300, 300, dtype=np.float32) / 2 * np.float32(scale)
        x = b.feed(np.stack([np.nextafter(halves, -np.inf), halves, np.nextafter(halves, np.inf)]))
        b.DEQUANTIZE(b.QUANTIZE(x, dtype="int8", scale=scale, zero_point=5), dtype="float32")
    verified(b, tmp_path, target)
