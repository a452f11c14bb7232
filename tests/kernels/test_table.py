import math

import numpy as np
import pytest
from onnx_builder import Builder
from sweeps import Sweep, assert_calibrates, assert_fuses, composites_of, every_build

from tvm_tiny.schedules.elementwise.table import Table


@pytest.fixture(scope="module")
def sweep():
    rng = np.random.default_rng(0)
    entries = rng.permutation(256).astype(np.int8)
    inputs = [rng.permutation(np.arange(2 * size)).astype(np.int8).reshape(2, size) for size in (1, 15, 32, 263)]
    return Sweep((Table(x.shape[1], entries), [x], entries[x.astype(int) + 128]) for x in inputs)


def test_it_is_exact(sweep):
    sweep.assert_accurate(0)


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


def erf_plus_one(b, x):
    return b.Add(b.Erf(b.Div(x, math.sqrt(2))), 1.0)


def tanh_gelu(b, x):
    inner = b.Mul(b.Add(x, b.Mul(b.Pow(x, 3.0), 0.044715)), math.sqrt(2 / math.pi))
    return b.Mul(b.Mul(x, 0.5), b.Add(b.Tanh(inner), 1.0))


SPELLINGS = {
    "silu": lambda b, x: b.Mul(x, b.Sigmoid(x)),
    "silu rounded inside": lambda b, x: b.Mul(b.rounded(b.Sigmoid(x), 1 / 256, -128), x),
    "gelu": lambda b, x: b.Gelu(x),
    "approximate gelu": lambda b, x: b.Gelu(x, approximate="tanh"),
    "gelu by erf": lambda b, x: b.Mul(x, b.Mul(0.5, erf_plus_one(b, x))),
    "gelu halved last": lambda b, x: b.Mul(b.rounded(b.Mul(x, b.rounded(erf_plus_one(b, x))), 0.08), 0.5),
    "gelu by tanh": tanh_gelu,
    "hard swish": lambda b, x: b.HardSwish(x),
    "hard sigmoid": lambda b, x: b.HardSigmoid(x),
    "shifted relu6": lambda b, x: b.Clip(b.Add(x, 3.0), 0.0, 6.0),
    "mish": lambda b, x: b.Mish(x),
    "requantisation": lambda b, x: x,
}


def every_value(b):
    return b.input(np.arange(-128, 128, dtype=np.int8)[None])


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_one_table(name):
    b = Builder()
    assert composites_of(b, b.quantised(SPELLINGS[name](b, b.int8_input(9)))) == ["Table"]


def test_a_source_that_is_dequantised_twice_and_rounded_inside_is_one_table():
    b = Builder()
    stored = every_value(b)
    gate = b.rounded(b.Sigmoid(b.DequantizeLinear(stored, 0.03, np.int8(4))), 1 / 256, -128)
    assert_fuses(b, b.quantised(b.Mul(b.DequantizeLinear(stored, 0.03, np.int8(4)), gate)), ["table"])


def test_calibration_rounds_only_the_ends_of_a_chain():
    b = Builder()
    assert_calibrates(b, tanh_gelu(b, b.float_input(50)), ["table"])


def test_a_chain_that_mixes_two_tensors_is_declined():
    b = Builder()
    assert composites_of(b, b.quantised(b.Mul(b.int8_input(9), b.Sigmoid(b.int8_input(9))))) == []
    b = Builder()
    assert composites_of(b, b.quantised(b.Sigmoid(b.Mul(b.int8_input(9), b.normal(9))))) == []
