import numpy as np
import pytest
import tvm
from harness import run_with_stock_tvm
from onnx_builder import Builder

from tvm_tiny.frontend.model import read_model
from tvm_tiny.relay_passes.check_constants import CheckConstants
from tvm_tiny.relay_passes.fold_constants import FoldConstants
from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, operator_name
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.make_quantisation_signed import MakeQuantisationSigned
from tvm_tiny.relay_passes.move_channels_last import MoveChannelsLast
from tvm_tiny.relay_passes.move_data_as_int8 import MoveDataAsInt8
from tvm_tiny.relay_passes.sink_transposes import SinkTransposes


def apply(b, output, *passes):
    """The graph after the passes, which must be well formed and compute what it did before."""
    before = read_model(b.model(output), {}).module
    after = tvm.transform.Sequential(passes)(before)
    assert tvm.relax.analysis.check_well_formed(after)
    np.testing.assert_allclose(run_with_stock_tvm(after, b.samples), run_with_stock_tvm(before, b.samples), atol=1e-5)
    return Graph(after["main"])


def operators(graph):
    return [name for value in graph.bindings.values() if (name := operator_name(value))]


def test_folding_moves_the_transpose_of_a_weight_to_compile_time():
    b = Builder()
    assert operators(apply(b, b.Gemm(b.float_input(2, 8), b.normal(4, 8), transB=1), FoldConstants())) == ["matmul"]


def test_folding_keeps_quantised_weights_quantised():
    b = Builder()
    weights = b.int8_weights(b.normal(8, 4, deviation=30), 0.1, 1)
    assert operators(apply(b, b.MatMul(b.float_input(2, 8), weights), FoldConstants())) == ["dequantize", "matmul"]


def test_transposes_cancel_around_a_convolution_with_its_bias_and_activation():
    b = Builder()
    y = b.Relu(b.Conv(b.Transpose(b.float_input(1, 9, 4), perm=[0, 2, 1]), b.normal(6, 4, 3), b.normal(6)))
    graph = apply(b, b.Transpose(y, perm=[0, 2, 1]), MoveChannelsLast(), SinkTransposes(), FoldConstants())
    assert operators(graph) == ["nn.conv1d", "add", "nn.relu"]


def test_a_transpose_stays_above_a_sum_with_a_tensor_in_another_layout():
    b = Builder()
    total = b.Add(b.Transpose(b.float_input(3, 3), perm=[1, 0]), b.float_input(3, 3))
    assert operators(apply(b, total, SinkTransposes())) == ["permute_dims", "add"]


def test_a_transpose_stays_above_a_quantisation_along_an_axis():
    b = Builder()
    y = b.QuantizeLinear(b.Transpose(b.float_input(2, 2), perm=[1, 0]), [0.1, 0.02], np.zeros(2, "int8"), axis=0)
    assert operators(apply(b, y, SinkTransposes())) == ["permute_dims", "quantize"]


def test_uint8_between_layers_becomes_int8():
    b = Builder()
    y = b.DequantizeLinear(b.QuantizeLinear(b.float_input(4, 8), 0.02, np.uint8(100)), 0.02, np.uint8(100))
    graph = apply(b, y, MakeQuantisationSigned())
    assert operators(graph) == ["quantize", "dequantize"]
    assert is_tensor(next(iter(graph.bindings)), "int8")


def test_uint8_at_the_edges_stays_uint8():
    b = Builder()
    x = b.DequantizeLinear(b.input(b.rng.integers(0, 256, (2, 8), dtype=np.uint8)), 0.02, np.uint8(100))
    graph = apply(b, b.QuantizeLinear(x, 0.03, np.uint8(7)), MakeQuantisationSigned())
    assert is_tensor(graph.function.params[0], "uint8") and is_tensor(graph.result, "uint8")


@pytest.mark.parametrize(
    ("scale", "expected"), [(0.03, ["permute_dims"]), (0.05, ["permute_dims", "dequantize", "quantize"])]
)
def test_data_moves_as_int8_and_only_an_idle_requantisation_goes(scale, expected):
    b = Builder()
    y = b.quantised(b.Transpose(b.int8_input(3, 4, scale=0.03, zero_point=3), perm=[1, 0]), scale, 3)
    assert operators(apply(b, y, MoveDataAsInt8())) == expected


@pytest.mark.parametrize("scale", [0.0, -0.1, np.inf, np.nan])
def test_an_impossible_scale_is_refused_by_name(scale):
    b = Builder()
    model = b.model(b.QuantizeLinear(b.float_input(4), scale, np.int8(0), name="culprit"))
    with pytest.raises(ModelError, match=r"'culprit' has a scale"):
        CheckConstants()(read_model(model, {}).module)


def test_nan_in_a_weight_is_refused_by_name():
    b = Builder()
    model = b.model(b.MatMul(b.float_input(1, 2), [[1.0], [np.nan]], name="culprit"))
    with pytest.raises(ModelError, match=r"'culprit' has NaN"):
        CheckConstants()(read_model(model, {}).module)
