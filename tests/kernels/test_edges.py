"""The tuned conversions between the caller's floats and int8."""

import numpy as np
import pytest
from onnx_builder import Builder

import tvm_tiny


@pytest.mark.parametrize(("target", "zero_point"), [("host", -128), ("cortex-m7", 5), ("cortex-m0plus", 127)])
def test_an_input_rounds_ties_to_even_and_saturates(target, zero_point):
    extremes = [np.inf, -np.inf, 3e38, -3e38, 2.0**22, -(2.0**22), -1.5 * 2**21, -(2.0**23), -0.0, 1e-40]
    x = np.float32([*np.arange(-70, 70, 0.0625), *extremes]).reshape(1, 1, 3, -1)
    b = Builder()
    moved = b.quantised(b.Transpose(b.input(x), perm=[0, 2, 1]), 0.25, zero_point)
    module = tvm_tiny.compile(b.model(moved), target)
    assert [(layer.kernel, layer.general) for layer in module.report.layers] == [("quantize", False)]
    expected = np.clip(np.rint(x.astype(float) * 4) + zero_point, -128, 127).swapaxes(2, 3)
    assert np.array_equal(module.run(b.samples), expected)


def test_a_calibrated_convolution_has_no_general_layer():
    b = Builder()
    model = b.model(b.Flatten(b.Conv(b.float_input(1, 3, 4, 4), b.normal(5, 3, 4, 4))))
    module = tvm_tiny.compile(model, "host", calibration=b.samples)
    assert not any(layer.general for layer in module.report.layers)
    module.verify(b.samples, tolerance=0.03)
