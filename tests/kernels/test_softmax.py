import numpy as np
import pytest
from onnx_builder import Builder
from sweeps import Sweep, assert_calibrates, assert_fuses, composites_of, every_build, extreme_rows

from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.softmax.operator import Softmax


@pytest.fixture(scope="module")
def sweep():
    rng, cases = np.random.default_rng(0), []
    for rows, width, scale, output in [
        (2, 1, 0.1, Quantisation(1 / 256, -128)),
        (5, 3, 30.0, Quantisation(1 / 127, 0)),
        (3, 4, 0.02, Quantisation(100.0, 5)),
        (3, 37, 1e-6, Quantisation(1e-3, -128)),
        (2, 5003, 0.045, Quantisation(1 / 256, -128)),
        (2, 1000, 0.05, Quantisation(2**-22, -128)),
    ]:
        x = extreme_rows(rng, rows, width)
        exponentials = np.exp(scale * (x - x.max(-1, keepdims=True).astype(float)))
        exact = exponentials / exponentials.sum(-1, keepdims=True) / output.scale + output.zero_point
        cases.append((Softmax(rows, width, scale, output), [x], exact))
    return Sweep(cases)


def test_it_is_accurate_for_any_width_and_scales(sweep):
    sweep.assert_accurate(0.6)


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


def test_a_temperature_is_part_of_the_layer():
    b = Builder()
    assert_fuses(b, b.quantised(b.Softmax(b.Div(b.int8_input(2, 3, 21), 0.7)), 1 / 256, -128), ["softmax"])


def test_calibration_finds_it():
    b = Builder()
    assert_calibrates(b, b.Softmax(b.float_input(4, 10)), ["softmax"])


@pytest.mark.parametrize(("axis", "scale"), [(0, 1 / 256), (1, 1e-9)])
def test_a_leading_axis_or_too_fine_an_output_stays_in_float(axis, scale):
    b = Builder()
    assert composites_of(b, b.quantised(b.Softmax(b.int8_input(4, 6), axis=axis), scale)) == ["FloatSoftmax"] * axis
