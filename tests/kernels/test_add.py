import math

import numpy as np
import pytest
from onnx_builder import Builder
from sweeps import Sweep, assert_calibrates, assert_fuses, composites_of, every_build, extreme_rows

from tvm_tiny.schedules.elementwise.add import Add
from tvm_tiny.schedules.elementwise.multiply import Multiply
from tvm_tiny.schedules.elementwise.pairwise import Pairing, Product, WeightedSum
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

A, B, Y = Quantisation(1.0, -128), Quantisation(1.0, 127), Quantisation(1.0, 9)
UNLIMITED = (-math.inf, math.inf)


def operands(rng, rows, width):
    a, b = extreme_rows(rng, rows, width), extreme_rows(rng, 1, width)
    b[-2:] = 127 - rng.integers(0, 3, (2, 1, width))  # near the zero points, where large ratios do not saturate
    a[-2:] = rng.integers(0, 3, (2, rows, width)) - 128
    return [a, b], a - float(A.zero_point), b - float(B.zero_point)


@pytest.fixture(scope="module")
def sweep():
    rng, cases = np.random.default_rng(0), []
    for rows, width, factors, limits in [
        (1, 1, (1.0, -1.0), UNLIMITED),
        (3, 7, (0.31, 0.47), (0, math.inf)),
        (2, 16, (7.9, 7.7), (-20, 6)),
        (1, 37, (1e-9, -0.3), UNLIMITED),
        (2, 34, (40.3, 39.1), UNLIMITED),
        (1, 21, (4000.3, 3990.1), UNLIMITED),
        (5, 3, (1e12, 0.2), UNLIMITED),
    ]:
        inputs, a, b = operands(rng, rows, width)
        exact = np.clip(factors[0] * a + factors[1] * b, *limits) + Y.zero_point
        cases.append((Add(Pairing(rows, width), WeightedSum.of(factors, (A, B), Y, limits)), inputs, exact))
    for rows, width, scale in [(1, 39, 300.0), (3, 6, 0.3), (2, 4, 1.5), (1, 9, 2.0**17), (1, 64, 4.0), (1, 2, 1e-9)]:
        inputs, a, b = operands(rng, rows, width)
        product = Product.of((A, B), Quantisation(scale, 100))
        cases.append((Multiply(Pairing(rows, width), product), inputs, a * b / scale + 100))
    return Sweep(cases)


def test_sums_and_products_are_accurate_for_ratios_far_apart(sweep):
    sweep.assert_accurate(0.76)  # TFLite Micro's double rounding costs a quarter


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


def test_a_weighted_difference_with_a_relu_is_one_layer():
    b = Builder()
    difference = b.Sub(b.Mul(b.int8_input(5, 16), 0.9), b.Mul(0.7, b.int8_input(5, 16, scale=0.02)))
    assert_fuses(b, b.quantised(b.Relu(difference)), ["add"])


def test_shared_operands_may_come_first_and_layers_may_work_in_place():
    b = Builder()
    x = b.rounded(b.Sub(b.int8_input(1, 7), b.int8_input(2, 5, 7)))
    x = b.rounded(b.Mul(b.int8_input(5, 7, scale=0.01), x))
    assert_fuses(b, b.quantised(b.Add(x, b.int8_input(2, 5, 7))), ["add", "multiply", "add"], steps=2)


def test_calibration_quantises_a_constant_operand_and_a_gate():
    b = Builder()
    x = b.Add(b.float_input(6, 8), b.normal(6, 8))
    assert_calibrates(b, b.Mul(x, b.Sigmoid(b.float_input(6, 8))), ["add", "table", "multiply"])


@pytest.mark.parametrize("operator", ["Add", "Mul"])
@pytest.mark.parametrize("shapes", [((4, 1), (1, 4)), ((2, 4, 3), (2, 1, 3))])
def test_other_broadcasts_are_declined(operator, shapes):
    b = Builder()
    assert composites_of(b, b.quantised(getattr(b, operator)(*(b.int8_input(*shape) for shape in shapes)))) == []


def test_two_huge_ratios_are_declined():
    assert WeightedSum.of((1e5, -1e5), (A, B), Y) is None
