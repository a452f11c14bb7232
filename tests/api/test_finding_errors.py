import numpy as np
import pytest
from onnx_builder import Builder

import tvm_tiny


def model_with_an_outlier():
    """One huge channel of `wild` takes the whole int8 range, and `after` ignores that channel.

    They are convolutions, since the compiler levels the channels between dense layers by itself.
    """
    b = Builder(samples=16)
    y = b.Conv(b.float_input(1, 16, 10), b.normal(16, 16, 3), name="before")
    y = b.Conv(y, b.normal(16, 16, 3) * np.float32([500] + [1] * 15)[:, None, None], name="wild")
    y = b.Conv(y, b.normal(16, 16, 3) * np.float32([0] + [1] * 15)[:, None], name="after")
    return b.model(b.Conv(y, b.normal(8, 16, 3), name="last")), b.samples


def test_verify_names_the_layer_where_the_error_grows(capsys):
    model, samples = model_with_an_outlier()
    with pytest.raises(tvm_tiny.VerificationError):
        tvm_tiny.compile(model, "host", calibration=samples).verify(samples, by_layer=True)
    assert "The error grows most in 'after'" in capsys.readouterr().out


def test_keeping_those_layers_in_float_mends_it():
    model, samples = model_with_an_outlier()
    module = tvm_tiny.compile(model, "host", calibration=samples, keep_float=["wild", "aft*"])
    result = module.verify(samples, by_layer=True)
    assert [layer.name for layer in result.layers] == ["before", "wild", "after", "last"]
    assert max(layer.error for layer in result.layers) < 0.05
    assert [layer.name for layer in module.report.layers if layer.weight_format == "int8"] == ["before", "last"]


def test_a_qdq_file_is_compared_after_its_own_rounding():
    b = Builder()
    weights = b.int8_weights(b.normal(32, 8, deviation=30), 0.01, 1)
    model = b.model(b.rounded(b.MatMul(b.int8_input(4, 32), weights, name="clipped"), zero_point=-128))
    (layer,) = tvm_tiny.compile(model, "host").verify(b.samples, by_layer=True).layers
    assert layer.name == "clipped" and layer.error < 0.01


def test_a_name_that_matches_nothing_is_refused():
    model, samples = model_with_an_outlier()
    with pytest.raises(tvm_tiny.InputError, match=r"No layer is named 'wilde'.*'wild'"):
        tvm_tiny.compile(model, "host", calibration=samples, keep_float="wilde")
