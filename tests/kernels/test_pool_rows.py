import numpy as np
import pytest
from onnx import TensorProto
from onnx_builder import Builder
from sweeps import Sweep, assert_calibrates, assert_fuses, composites_of, every_build, extreme_rows

from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel.mask import Mask
from tvm_tiny.schedules.pooling.rows import PoolMaskedRows, PoolRows

SOURCE, OUTPUT = Quantisation(0.03, 11), Quantisation(0.034, 3)
SEQUENCE = np.array([1])


def items(rng, batch, rows, width):
    x = extreme_rows(rng, batch * rows, width).reshape(-1, batch, rows, width)
    return x, (x - float(SOURCE.zero_point)) * SOURCE.scale / OUTPUT.scale


@pytest.fixture(scope="module")
def sweep():
    rng, cases = np.random.default_rng(0), []
    for *sizes, gain in [(3, 5, 1, 0.2), (1, 1, 8, 1e9), (2, 256, 13, 1 / 256), (1, 600, 59, 1 / 600), (1, 3, 16, 1)]:
        x, steps = items(rng, *sizes)
        cases.append((PoolRows(*sizes, gain, SOURCE, OUTPUT), [x], gain * steps.sum(2) + OUTPUT.zero_point))
    for sizes, mask, divisor in [
        ((2, 300, 9), Mask(), "mask"),
        ((2, 7, 3), Mask(), "input"),
        ((1, 9, 8), Mask("int8", 1 / 255, -128), "mask"),
        ((1, 4, 8), Mask("int8", 0.01, 0), "none"),
    ]:
        x, steps = items(rng, *sizes)
        values = rng.integers(0, 2, x.shape[:3]).astype(float)
        values[1], values[2], values[3], values[4] = rng.uniform(-0.3, 1, sizes[:2]), 1, 1, 0
        if mask.dtype == "int8":
            values = np.clip(np.rint(values / mask.scale) + mask.zero_point, -128, 127)
        real = (values[..., None] - mask.zero_point) * mask.scale
        given = rng.uniform(2, 9, (*x.shape[:2], 1)).astype(np.float32)
        divisors = {"mask": np.maximum(real.sum(2), 1), "input": given, "none": 1}[divisor]
        operator = PoolMaskedRows(PoolRows(*sizes, 1.0, SOURCE, OUTPUT), mask, divisor, floor=1.0)
        inputs = [x, values.astype(mask.dtype)] + [given] * (divisor == "input")
        cases.append((operator, inputs, (steps * real).sum(2) / divisors + OUTPUT.zero_point))
    return Sweep(cases)


def test_it_is_accurate_for_any_mask(sweep):
    sweep.assert_accurate(0.52)


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


@pytest.mark.parametrize("flattened", [False, True])
def test_global_average_pooling_needs_no_transpose(flattened):
    b = Builder()
    pooled = b.GlobalAveragePool(b.Transpose(b.int8_input(1, 5, 6, 12), perm=[0, 3, 1, 2]))
    assert_fuses(b, b.quantised(b.Flatten(pooled) if flattened else pooled, 0.01), ["pool"])


def test_calibration_finds_a_mean_below_a_transpose():
    b = Builder()
    x = b.Transpose(b.float_input(3, 5, 4), perm=[2, 1, 0])
    assert_calibrates(b, b.ReduceMean(x, SEQUENCE, keepdims=0), ["pool"])


def count(b, mask):
    return b.ReduceSum(mask, SEQUENCE, keepdims=0)


DIVISORS = {
    "plain": (count, []),
    "clamped": (lambda b, mask: b.Max(count(b, mask), 3.0), []),
    "expanded": (lambda b, mask: b.Clip(count(b, b.Expand(mask, np.array([2, 6, 8]))), 1e-9), []),
    "any other": (lambda b, mask: b.Add(count(b, mask), 0.5), ["general", "general"]),
}


@pytest.mark.parametrize("name", DIVISORS)
def test_a_masked_mean_is_one_layer(name):
    b, (divisor, before) = Builder(), DIVISORS[name]
    mask = b.input((np.arange(6) < b.rng.integers(1, 7, (3, 2, 1))).astype(np.float32)[..., None])
    total = b.ReduceSum(b.Mul(b.int8_input(2, 6, 8), mask), SEQUENCE, keepdims=0)
    assert_fuses(b, b.quantised(b.Div(total, divisor(b, mask))), [*before, "pool"])


def test_the_divisor_may_count_the_mask_before_it_gets_its_last_axis():
    b = Builder()
    mask = b.input(b.rng.uniform(0, 1, (3, 2, 6)).astype(np.float32))
    total = b.ReduceSum(b.Mul(b.int8_input(2, 6, 8), b.Unsqueeze(mask, np.array([-1]))), SEQUENCE, keepdims=0)
    assert_fuses(b, b.quantised(b.Div(total, b.ReduceSum(mask, SEQUENCE))), ["pool"])


def test_calibration_finds_a_masked_mean():
    b = Builder()
    mask = b.Cast(b.input(b.rng.integers(0, 2, (3, 1, 6, 1))), to=TensorProto.FLOAT)
    total = b.ReduceSum(b.Mul(mask, b.float_input(1, 6, 8)), SEQUENCE)
    assert_calibrates(b, b.Div(total, b.Max(b.ReduceSum(mask, SEQUENCE), 1.0)), ["pool"])


def test_axes_that_are_not_neighbours_are_declined():
    b = Builder()
    assert composites_of(b, b.quantised(b.ReduceMean(b.int8_input(3, 4, 5), np.array([0, 2])))) == []
