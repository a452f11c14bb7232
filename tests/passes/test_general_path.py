import numpy as np
import pytest
from harness import STRICT
from onnx import TensorProto
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions


def integers(b, *shape, dtype="int32"):
    return b.input(b.rng.integers(-9, 9, (b.sample_count, *shape)).astype(dtype))


CASES = {
    "activations": lambda b: b.Tanh(b.Erf(b.Softplus(b.Sigmoid(b.float_input(3, 5))))),
    "a constant that needs nine digits": lambda b: b.Sub(b.Add(b.float_input(4), 16777.215), 16777.213),
    "infinity": lambda b: b.Softmax(b.Add(b.float_input(2, 3), [0.0, -np.inf, 0.0])),
    "maxima of negative values": lambda b: b.MaxPool(
        b.Neg(b.Exp(b.float_input(1, 2, 5, 5))), kernel_shape=[3, 3], pads=[1] * 4
    ),
    "grouped convolution": lambda b: b.Conv(
        b.float_input(1, 4, 6, 5), b.normal(6, 2, 3, 2), group=2, auto_pad="SAME_LOWER"
    ),
    "batch normalisation": lambda b: b.BatchNormalization(
        b.float_input(2, 3, 4), *(b.normal(3) ** 2 for _ in range(4))
    ),
    "a norm far from zero": lambda b: b.LayerNormalization(
        b.Add(b.Mul(b.float_input(2, 32), 100.0), 8e4), b.normal(32)
    ),
    "split and concat": lambda b: b.Concat(
        *b.Split(b.float_input(2, 6), axis=1, num_outputs=3, outputs=3)[::-1], axis=0
    ),
    "integer division": lambda b: b.Div(integers(b, 8), np.int32(4)),
    "modulo": lambda b: b.Mod(integers(b, 8, dtype="int64"), np.int64(-4)),
    "int8 that wraps": lambda b: b.Mul(integers(b, 8, dtype="int8"), np.int8(100)),
    "booleans": lambda b: b.Xor(b.Less(b.float_input(6), 0.0), b.Not(b.Cast(integers(b, 6), to=TensorProto.BOOL))),
    "negative indices": lambda b: b.Gather(b.float_input(9, 2), integers(b, 5, dtype="int64")),
    "arg max": lambda b: b.ArgMax(b.float_input(3, 7), axis=1),
    "half floats": lambda b: b.Cast(
        b.Mul(b.float_input(64), np.float32(10) ** np.arange(-9, 7, 0.25, "float32")), to=TensorProto.FLOAT16
    ),
    "shape arithmetic": lambda b: b.Reshape(x := b.float_input(2, 6), b.Mul(b.Shape(x), np.int64([1, 1]))),
    "rounding by a large constant": lambda b: b.Sub(b.Add(b.float_input(8), 12582912.0), 12582912.0),
    "NaN differs from itself": lambda b: b.Equal(x := b.Sqrt(b.float_input(8)), x),
    "NaN is not less": lambda b: b.Not(b.Less(b.Sqrt(b.float_input(8)), 1.0)),
    "a scalar": lambda b: b.ReduceSum(b.float_input(5), keepdims=0),
}


@pytest.mark.parametrize("target", ["host", "cortex-m7"])
def test_operators_without_a_kernel_match_onnxruntime(target):
    b = Builder()
    module = tvm_tiny.compile(b.model(*(case(b) for case in CASES.values())), target)
    assert module.verify(b.samples).passed
    execute(module._program, list(b.samples.values()), BuildOptions(flags=STRICT))


def test_the_report_names_each_layer_that_took_it():
    b = Builder()
    report = tvm_tiny.compile(b.model(b.CumSum(b.float_input(8), np.int64(0), name="running total")), "host").report
    assert [(layer.name, layer.general) for layer in report.layers] == [("running total", True)]
    assert "general: cumsum" in str(report) and "1 of 1 layers took TVM's general path" in str(report)


def test_outputs_that_are_inputs_constants_or_repeats_are_copied():
    b = Builder()
    x = b.float_input(2, 3)
    y = b.Relu(x)
    module = tvm_tiny.compile(b.model(b.Identity(x), y, b.Flatten(y, axis=0), b.Identity(b.normal(3))), "host")
    assert module.verify(b.samples, tolerance=0).passed


def test_reshapes_are_free_and_elementwise_layers_run_in_place():
    b = Builder()
    y = b.CumSum(b.float_input(256), np.int64(0))
    y = b.Sigmoid(b.Reshape(b.Relu(b.Reshape(y, np.int64([16, 16]))), np.int64([256])))
    module = tvm_tiny.compile(b.model(b.ReduceMax(b.Reshape(y, np.int64([4, 64])))), "host")
    assert module.report.arena_bytes == 1024
    assert module.verify(b.samples).passed


@pytest.mark.parametrize("index", [9, -10, 2**32 + 1])
def test_an_index_outside_its_table_is_an_error(index):
    b = Builder()
    module = tvm_tiny.compile(b.model(b.Gather(b.float_input(9, 2), integers(b, 1, dtype="int64"))), "host")
    with pytest.raises(tvm_tiny.RunError, match="outside"):
        module.run({"x0": b.normal(9, 2), "x1": np.int64([index])})
