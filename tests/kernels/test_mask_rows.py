import numpy as np
import pytest
from onnx import TensorProto
from onnx_builder import Builder
from sweeps import Sweep, assert_calibrates, assert_fuses, composites_of, every_build, extreme_rows

import tvm_tiny
from tvm_tiny.schedules.elementwise.mask_rows import MaskRows
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel.mask import Mask

SOURCE = Quantisation(0.03, -7)
VALUES = np.array([0, 1, -0.0, -1, 0.37, 1e-9, 2.5, -1e30], np.float32)


@pytest.fixture(scope="module")
def sweep():
    rng, cases = np.random.default_rng(0), []
    for width, mask, values, output in [
        (2, Mask(), VALUES, SOURCE),
        (39, Mask(), VALUES, SOURCE),
        (16, Mask(), VALUES, Quantisation(0.03, 100)),
        (21, Mask("int8", 1 / 255, -128), np.array([-128, 127, 0], np.int8), Quantisation(0.02, -7)),
    ]:
        x = extreme_rows(rng, len(values), width)
        real = (x - float(SOURCE.zero_point)) * SOURCE.scale * (values[:, None].astype(float) - mask.zero_point)
        inputs, exact = [x, np.tile(values, (len(x), 1))], real * mask.scale / output.scale + output.zero_point
        cases.append((MaskRows(len(values), width, mask, SOURCE, output), inputs, exact))
    return Sweep(cases)


def test_it_is_accurate_for_any_value(sweep):
    sweep.assert_accurate(0.52)


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


def test_a_quantised_mask_is_read_as_it_is():
    b = Builder()
    assert_fuses(b, b.quantised(b.Mul(b.int8_input(2, 5, 1, scale=0.01), b.int8_input(2, 5, 9))), ["mask"])


@pytest.mark.parametrize("target", ["cortex-m7", "cortex-m55"])
def test_a_padding_mask_leaves_the_other_rows_as_they_were_in_place(target):
    b = Builder()
    x, mask = b.Tanh(b.float_input(6, 19)), b.input(b.rng.integers(0, 2, (3, 6)))
    model = b.model(b.Mul(x, b.Cast(b.Unsqueeze(mask, np.array([-1])), to=TensorProto.FLOAT)))
    masked, plain = (tvm_tiny.compile(m, target, calibration=b.samples) for m in (model, b.model(x)))
    np.testing.assert_array_equal(masked.run(b.samples), plain.run(b.samples) * b.samples[mask][..., None])


def test_calibration_widens_the_range_for_factors_above_one():
    b = Builder()
    assert_calibrates(b, b.Mul(b.float_input(6, 8), b.input(b.normal(3, 6, 1) + 5)), ["mask"])


def test_a_mask_that_is_broadcast_over_the_batch_is_declined():
    b = Builder()
    assert composites_of(b, b.quantised(b.Mul(b.int8_input(2, 5, 9), b.float_input(1, 5, 1)))) == []
