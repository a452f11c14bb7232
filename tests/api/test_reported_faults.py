"""Faults of memory and of values that users of other compilers have reported."""

import dataclasses
import functools

import numpy as np
import onnx
import pytest
from elftools.elf.elffile import ELFFile
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.interface.program import SOURCE_FOLDER
from tvm_tiny.micro.build import build
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions

pytestmark = pytest.mark.slow

both_types = pytest.mark.parametrize("kind", ["float", "int8"])


@functools.cache
def odd_model(kind, target):
    """Every size is odd. The int8 model is int8 at its edges too, so that they may lie at any address."""
    b = Builder()
    rounded = b.rounded if kind == "int8" else b.Identity

    def weights(*shape):
        values = b.normal(*shape, deviation=0.3)
        return b.int8_weights((values * 100).round().clip(-127, 127), 0.01, 0) if kind == "int8" else values

    x = b.int8_input(1, 3, 5, 7) if kind == "int8" else b.float_input(1, 3, 5, 7)
    x = rounded(b.Relu(b.Conv(x, weights(5, 3, 3, 3), pads=[1] * 4)))
    x = rounded(b.Reshape(rounded(b.Conv(x, weights(5, 1, 3, 3), group=5, pads=[1] * 4)), np.int64([1, 5, 35])))
    x = rounded(b.LayerNormalization(rounded(b.MatMul(x, weights(35, 9))), b.normal(9), b.normal(9)))
    x = rounded(b.MatMul(b.Softmax(b.Mul(b.MatMul(x, b.Transpose(x, perm=[0, 2, 1])), 0.3)), x))
    x = b.Log(b.Sqrt(b.Exp(b.Tanh(b.Erf(x)))))
    return tvm_tiny.compile(b.model(b.quantised(x) if kind == "int8" else x), target), list(b.samples.values())


@functools.cache
def on_host(kind):
    module, inputs = odd_model(kind, "host")
    return execute(module._program, inputs).outputs[0]


@both_types
def test_buffers_at_odd_addresses_on_a_core_that_traps(kind):
    """The driver also checks the guards round the arena and the buffers, and that the inputs are unchanged."""
    module, inputs = odd_model(kind, "cortex-m0plus")
    np.testing.assert_array_equal(execute(module._program, inputs, misalign=True).outputs[0], on_host(kind))
    assert module.verify(inputs[0]).passed


@both_types
def test_sanitizers_find_nothing(kind):
    module, inputs = odd_model(kind, "host")
    options = BuildOptions(flags=("-fsanitize=address,undefined",))
    np.testing.assert_array_equal(execute(module._program, inputs, options, misalign=True).outputs[0], on_host(kind))


@both_types
@pytest.mark.parametrize("byte", [0x00, 0xFF])
def test_the_result_does_not_depend_on_what_the_arena_held(kind, byte):
    module, inputs = odd_model(kind, "cortex-m7")
    name, start = f"{SOURCE_FOLDER}/default_lib1.c", "  TVMGEN_LAYERS_DONE(0);"
    source = module._program.files[name]
    assert start in source
    filled = source.replace(start, f"memset(workspace, {byte}, {module.report.arena_bytes});{start}")
    program = dataclasses.replace(module._program, files={**module._program.files, name: filled})
    np.testing.assert_array_equal(execute(program, inputs).outputs[0], on_host(kind))


@both_types
@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m7"])
def test_the_linked_model_has_no_initialised_data(kind, target, tmp_path):
    with build(odd_model(kind, target)[0]._program, BuildOptions(), tmp_path).open("rb") as image:
        data = ELFFile(image).get_section_by_name(".data")
        assert data is None or data.data_size == 0


@both_types
def test_thirty_layers_stay_within_a_kilobyte_of_stack(kind):
    b = Builder()
    x = b.float_input(2, 8)
    for layer in range(15):  # a dense layer and an activation each
        x = b.Tanh(b.MatMul(x, b.normal(8 + layer % 3, 8 + (layer + 1) % 3, deviation=0.4)))
    module = tvm_tiny.compile(b.model(x), "cortex-m4", calibration=b.samples if kind == "int8" else None)
    assert execute(module._program, list(b.samples.values())).stack_bytes <= 1024


@both_types
@pytest.mark.parametrize(("fill", "guarded"), [(-3.4e38, False), (-np.inf, True)])
def test_a_fully_masked_row(kind, fill, guarded):
    b = Builder(samples=8)
    x, kept = b.float_input(1, 4, 8), np.tri(4, k=-1, dtype=bool)
    scores = b.Mul(b.MatMul(x, b.Transpose(x, perm=[0, 2, 1])), 0.2)
    weights = b.Softmax(b.Add(scores, b.Where(b.input(np.stack([kept] * 8)), 0.0, fill)))
    model = b.model(b.MatMul(b.Where(b.IsNaN(weights), 0.0, weights) if guarded else weights, x))
    assert tvm_tiny.compile(model, "host", calibration=b.samples if kind == "int8" else None).verify(b.samples).passed


@both_types
def test_maxima_of_negative_values(kind):
    b = Builder()
    x = b.input(-1 - np.abs(b.normal(3, 1, 4, 5, 5)))
    model = b.model(b.MaxPool(x, kernel_shape=[3, 3], pads=[1] * 4), b.GlobalMaxPool(x), b.ReduceMax(x))
    module = tvm_tiny.compile(model, "host", calibration=b.samples if kind == "int8" else None)
    assert module.verify(b.samples, tolerance=0.02).passed


def test_a_reduction_deep_enough_to_overflow_32_bits():
    b, depth = Builder(), 70_000
    x = b.DequantizeLinear(b.input(np.full((1, 1, depth), -128, "int8")), 0.01, np.int8(127))
    product = b.MatMul(x, b.int8_weights(np.full((depth, 2), -127), 0.01, 0))
    module = tvm_tiny.compile(b.model(b.quantised(product, 2500.0, 0)), "host")
    assert module.run(b.samples).tolist() == [[[round(255 * 127 * depth * 1e-4 / 2500)] * 2]]


@pytest.mark.parametrize("scale", [0.0, -0.1, np.inf, np.nan])
def test_an_impossible_scale_is_refused_by_name(scale):
    b = Builder()
    with pytest.raises(tvm_tiny.InputError, match="'rounding' has a scale"):
        tvm_tiny.compile(b.model(b.QuantizeLinear(b.float_input(4), scale, np.int8(0), name="rounding")), "host")


def test_nan_in_weights_is_refused_by_name():
    b = Builder()
    with pytest.raises(tvm_tiny.InputError, match="'dense' has NaN"):
        tvm_tiny.compile(b.model(b.Gemm(b.float_input(1, 2), [[1, np.nan]], transB=1, name="dense")), "host")


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
def test_the_reference_does_not_saturate_on_large_integer_products(dtype):
    zero, top = np.array(np.iinfo(dtype).min, dtype), np.iinfo(dtype).max
    constants = {"one": np.float32(1), "zero": zero, "w": np.full((64, 8), 127, np.int8), "w_zero": np.int8(0)}
    constants["step"] = np.float32(64 * 255)
    node = onnx.helper.make_node("QLinearMatMul", ["x", "one", "zero", "w", "one", "w_zero", "step", "zero"], ["y"])
    kind = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    x, y = (onnx.helper.make_tensor_value_info(name, kind, [4, size]) for name, size in (("x", 64), ("y", 8)))
    tensors = [onnx.numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()]
    graph = onnx.helper.make_graph([node], "product", [x], [y], tensors)
    model = onnx.helper.make_model(graph, opset_imports=[onnx.helper.make_opsetid("", 20)], ir_version=10)
    module, samples = tvm_tiny.compile(model, "host"), np.full((4, 64), top, dtype)
    assert np.all(module.run(samples) == int(zero) + 127) and module.verify(samples, tolerance=1e-6).passed
