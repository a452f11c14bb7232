"""Whole TFLite models: the MLPerf Tiny ones, the C interface, verification and refusals."""

import contextlib
import sys

import numpy as np
import pytest
from harness import kernels
from tflite_builder import RELU, VALID, Builder

import tvm_tiny
from tvm_tiny.errors import InputError, ToolchainError
from tvm_tiny.frontend.model import read_model


def small_network(dtype="int8"):
    b = Builder(dtype, samples=16)
    x = b.convolution(b.input(1, 6, 6, 2, name="serving_default_x:0"), 4, (3, 3), FusedActivationFunction=RELU)
    x = b.ADD(x, b.convolution(x, 4, (3, 3), groups=0), scale=0.0613, FusedActivationFunction=RELU)
    x = b.pool("AVERAGE_POOL_2D", b.pool("MAX_POOL_2D", x, (2, 2), (2, 2), VALID), (2, 2), (1, 1), VALID)
    x = b.FULLY_CONNECTED(b.RESHAPE(x, (1, 16), shape=(1, 16)), b.weights(3, 16, scale=0.001), shape=(1, 3))
    b.SOFTMAX(x, scale=1 / 256, zero_point=-128, Beta=1.0, name="Partitioned/Call:0")
    return b


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kws_ref_model", "pretrainedResnet_quant", "vww_96_int8", "ad01_int8"])
def test_mlperf_models_give_the_same_bits_from_tuned_kernels_alone(name, shared):
    module = tvm_tiny.compile(shared / "models" / "mlperf-tiny" / f"{name}.tflite", "host")
    assert "general" not in kernels(module)
    assert module.verify(Builder().integers(8, *module.inputs[0].shape)).tolerance == 0


def test_the_interface_has_the_models_names_and_scales_whatever_the_suffix(tmp_path):
    b = small_network()
    module = tvm_tiny.compile(b.save(tmp_path / "model.onnx"), "host")
    (x,), (y,) = module.inputs, module.outputs
    assert (x.member, x.scale, x.zero_point) == ("serving_default_x_0", np.float32(0.0431), -7)
    assert (y.member, y.scale, y.zero_point) == ("Partitioned_Call_0", 1 / 256, -128)
    assert module.report.layers[-1].name == y.name == "Partitioned/Call:0"
    header = (module.export(tmp_path / "out") / "codegen/host/include/tvmgen_default.h").read_text()
    assert "TVMGEN_DEFAULT_PARTITIONED_CALL_0_ZERO_POINT (-128)" in header
    module.verify(b.samples, by_layer=True)


def test_a_calibrated_float_model_reaches_the_int8_kernels(tmp_path):
    b = small_network("float32")
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "host", calibration=b.samples)
    assert kernels(module)[1:-1] == ["convolution", "depthwise", "add", "max-pool", "average-pool", "dense", "softmax"]
    module.verify(b.samples)


def test_verify_says_what_stands_in_for_a_kernel_that_tflite_micro_lacks(tmp_path):
    b = Builder()
    x = b.input(2, 8)
    b.ADD(b.GELU(b.RELU(x)), x)
    result = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "host").verify(b.samples)
    assert "lacks GELU: LiteRT" in result.reference


def test_verify_survives_an_abort_in_tflite_micro(tmp_path):
    b = Builder()
    b.SOFTMAX(b.input(1, 600), scale=1 / 256, zero_point=-128, Beta=1.0)  # it cannot sum 512 equal classes
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "host")
    assert (module.run(b.samples)[0] == -128).all()
    with pytest.raises(InputError, match="TFLite Micro cannot run"):
        module.verify(b.samples)


def test_verify_says_what_to_install(tmp_path, monkeypatch):
    b = Builder()
    b.RELU(b.input(4))
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "host")
    monkeypatch.setitem(sys.modules, "tflite_micro", None)
    with pytest.raises(ToolchainError, match="pip install tflite-micro"):
        module.verify(b.samples)


def overflowing(b):
    x, weights = b.input(1, 2, 2, 8), b.weights(1, 1, 1, 8)
    b.CONV_2D(x, weights, b.constant(np.int32([2**31 - 1])), shape=(1, 2, 2, 1), StrideH=1, StrideW=1, name="y")


REFUSALS = {
    "ELU that computes 'y'.*not among": lambda b: b.ELU(b.input(4), name="y"),
    "RELU that computes 'y'.*'t0' is uint8": lambda b: b.RELU(b.feed(np.zeros((1, 4), np.uint8)), name="y"),
    "QUANTIZE that computes 'y'.*'y' is int16": lambda b: b.QUANTIZE(b.input(4), dtype="int16", name="y"),
    "FULLY_CONNECTED that computes 'y'.*'t1'.*dynamic-range": lambda b: b.FULLY_CONNECTED(
        b.feed(np.zeros((1, 1, 4), np.float32)), b.weights(4, 4), name="y"
    ),
    "CONV_2D that computes 'y'.*overflow": overflowing,
    "CONV_2D.*stride": lambda b: b.CONV_2D(b.input(1, 2, 2, 1), b.weights(1, 1, 1, 1)),
    "CONCATENATION.*'t1' is not quantised as": lambda b: b.CONCATENATION(b.input(2), b.input(2, scale=1), shape=(4,)),
    "RESHAPE.*depends on the data": lambda b: b.RESHAPE(b.input(4), b.feed(np.int32([[4]]))),
    "RELU.*'t0' has a scale that is zero": lambda b: b.RELU(b.input(4, scale=0)),
    r"TANH.*malformed.*\[4\].*\[5\]": lambda b: b.TANH(b.input(4), shape=(5,)),
    "GATHER.*out of range": lambda b: b.GATHER(b.input(4), [4], shape=(1,)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_operator_and_the_tensor(message, tmp_path):
    b = Builder()
    REFUSALS[message](b)
    with pytest.raises(InputError, match=message):
        tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "host")


def test_input_shapes_cannot_change_a_tflite_model(tmp_path):
    path = small_network().save(tmp_path / "model.tflite")
    with pytest.raises(InputError, match="fixes its shapes"):
        tvm_tiny.compile(path, "host", input_shapes={"serving_default_x:0": (2, 6, 6, 2)})


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_damaged_files_are_refused_or_still_make_sense(dtype, tmp_path):
    path, rng = small_network(dtype).save(tmp_path / "model.tflite"), np.random.default_rng(0)
    whole = path.read_bytes()
    for length in [0, 4, 8, *rng.integers(9, len(whole) - 8, 20)]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated or corrupt"):
            read_model(path, {})
    for _ in range(60):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(8, len(whole), 2)] = rng.choice([0, 1, 2, 127, 128, 255], 2)
        path.write_bytes(damaged)
        with contextlib.suppress(InputError):
            read_model(path, {})
