"""Models as exporters and quantisers really write them."""

import numpy as np
import onnx
import pytest
import torch
from fused_graphs import contents
from harness import fused, kernels
from onnx_builder import Builder
from onnxruntime import quantization
from onnxruntime.quantization import QuantFormat, QuantType
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from torch import nn

import tvm_tiny
from tvm_tiny.frontend.onnx_file import fix_input_shapes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def shared_export(shared, name):
    path = shared / "models" / "exports" / f"{name}.onnx"
    samples = dict(np.load(path.with_suffix(".npz")))
    return path, samples, {name: array.shape[1:] for name, array in samples.items()}


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    "name", ["bert_eager_legacy_opset14", "distilbert", "gpt2", "llama_opset23", "vit", "encoder_layer"]
)
def test_transformers_reach_the_fused_kernels(shared, name, calibrated):
    path, samples, shapes = shared_export(shared, name)
    model = onnx.load(path)
    fix_input_shapes(model, shapes)
    layers, general = contents(fused(model, samples if calibrated else None))
    wanted = {"Attention", "Norm", "Table"} if calibrated else {"FloatAttention", "FloatNorm", "FloatActivation"}
    assert wanted <= set(layers)
    assert not {"matmul", "mean", "erf", "sigmoid"} & set(general)
    assert not [operator for operator in general if operator.startswith("nn.")]
    assert ("Rotary" in layers) == (calibrated and "llama" in name)


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        *[("blocked_int2", 6), ("blocked_int4", 8), ("matmul_nbits4", 8), ("codebook_packed", 8)],
        *[("codebook_uint2", 8), ("fp8_weights", 11), ("sparse_initializer", 16)],
    ],
)
def test_packed_weights_stay_packed(shared, name, bits):
    """The bits a weight include the scales or centroids, and the bias."""
    module = tvm_tiny.compile(shared_export(shared, name)[0], "cortex-m7")
    assert 8 * module.report.constant_bytes <= bits * module.inputs[0].shape[-1] * module.outputs[0].shape[-1]


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.gru = nn.LSTM(5, 4, bidirectional=True, batch_first=True), nn.GRU(8, 3, batch_first=True)

    def forward(self, x, hidden, cell, state):
        y, (hidden, cell) = self.lstm(x, (hidden, cell))
        return *self.gru(y, state), hidden, cell


class Block(nn.Module):
    """Masked attention with sizes taken from the input, and layers without their optional parameters."""

    def __init__(self):
        super().__init__()
        self.norm, self.project = nn.LayerNorm(16, bias=False), nn.Linear(16, 48, bias=False)

    def forward(self, x):
        q, k, v = self.project(self.norm(x)).reshape(*x.shape[:2], 3, 2, 8).permute(2, 0, 3, 1, 4).unbind()
        mixed = nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        return nn.functional.gelu(mixed.transpose(1, 2).flatten(2) + x).clamp(max=1).log_softmax(-1)


def decoder():
    layers = [nn.Conv2d(3, 4, 3, 2, 1, padding_mode="reflect"), nn.InstanceNorm2d(4), nn.PReLU(4)]
    layers += [nn.ConvTranspose2d(4, 4, 3, 2, 1, 1), nn.BatchNorm2d(4), nn.Hardswish(), nn.GroupNorm(2, 4)]
    return nn.Sequential(*layers, nn.AvgPool2d(3, 2, 1, ceil_mode=True), nn.Upsample(scale_factor=2), nn.Dropout())


RECURRENT_SHAPES = [(1, 3, 5), (2, 1, 4), (2, 1, 4), (1, 1, 3)]
LEGACY, OPEN = {"dynamo": False}, {0: "batch", 1: "length"}
EXPORTS = {
    "recurrent, legacy": (Recurrent, RECURRENT_SHAPES, LEGACY | {"opset_version": 11}),
    "decoder, legacy 10": (decoder, [(1, 3, 8, 8)], LEGACY | {"opset_version": 10}),
    "decoder, legacy 17": (decoder, [(1, 3, 8, 8)], LEGACY | {"opset_version": 17}),
    "block, legacy, symbolic": (Block, [(2, 5, 16)], LEGACY | {"opset_version": 14, "dynamic_axes": {"x0": OPEN}}),
    "block, legacy, functions": (Block, [(1, 5, 16)], LEGACY | {"export_modules_as_functions": {nn.Linear}}),
    "block, dynamo, symbolic": (Block, [(2, 5, 16)], {"opset_version": 18, "dynamic_shapes": [OPEN]}),
    "block, dynamo 23": (Block, [(1, 5, 16)], {"opset_version": 23, "external_data": True}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_torch_exports_match_onnxruntime(name, tmp_path):
    network, shapes, options = EXPORTS[name]
    torch.manual_seed(0)
    samples = {f"x{index}": torch.randn(2, *shape) for index, shape in enumerate(shapes)}
    path, example = tmp_path / "model.onnx", tuple(x[0] for x in samples.values())
    torch.onnx.export(network().eval(), example, path, input_names=list(samples), verbose=False, **options)
    module = tvm_tiny.compile(path, "host", input_shapes=dict(zip(samples, shapes, strict=True)))
    assert module.verify({name: x.numpy() for name, x in samples.items()}).passed
    assert network is not Block or "attention float" in kernels(module)


def classifier():
    b = Builder(samples=16, opset=21)
    x = b.Relu(b.Conv(b.float_input(1, 3, 8, 8), b.normal(8, 3, 3, 3, deviation=0.2), b.normal(8), pads=[1] * 4))
    x = b.Add(x, b.Sigmoid(b.Conv(x, b.normal(8, 1, 3, 3, deviation=0.3), group=8, pads=[1] * 4)))
    x = b.Flatten(b.AveragePool(b.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]), kernel_shape=[2, 2], strides=[2, 2]))
    x = b.MatMul(x, b.normal(32, 32, deviation=0.2))
    return b.model(b.Gemm(x, b.normal(6, 32, deviation=0.2), b.normal(6), transB=1)), b.samples


class Reader(quantization.CalibrationDataReader):
    def __init__(self, samples):
        self.rows = ({"x0": row} for row in samples["x0"])

    def get_next(self):
        return next(self.rows, None)


@pytest.mark.parametrize(
    ("form", "activations", "weights", "per_channel"),
    [
        (QuantFormat.QDQ, QuantType.QInt8, QuantType.QInt8, True),
        (QuantFormat.QDQ, QuantType.QUInt8, QuantType.QUInt8, False),
        (QuantFormat.QDQ, QuantType.QUInt16, QuantType.QInt16, False),
        (QuantFormat.QOperator, QuantType.QInt8, QuantType.QInt8, False),
        (QuantFormat.QOperator, QuantType.QUInt8, QuantType.QInt8, True),
    ],
    ids=str,
)
def test_static_quantisation(form, activations, weights, per_channel, tmp_path):
    (model, samples), path = classifier(), tmp_path / "model.onnx"
    types = {"activation_type": activations, "weight_type": weights, "per_channel": per_channel}
    quantization.quantize_static(model, path, Reader(samples), form, **types)
    module = tvm_tiny.compile(path, "host")
    assert module.verify(samples, tolerance=0.02).passed
    assert weights != QuantType.QInt8 or {"convolution", "depthwise", "dense"} <= set(kernels(module))


def test_dynamic_quantisation_keeps_its_weights_in_bytes(tmp_path):
    (model, samples), path = classifier(), tmp_path / "model.onnx"
    quantization.quantize_dynamic(model, path, weight_type=QuantType.QUInt8)
    module = tvm_tiny.compile(path, "host")
    assert module.verify(samples, tolerance=0.01).passed
    assert module.report.constant_bytes < 1.5 * sum(np.prod(tensor.dims) for tensor in model.graph.initializer)


@pytest.mark.parametrize(("bits", "symmetric"), [(4, True), (4, False), (2, False)])
def test_matmul_nbits(bits, symmetric):
    b = Builder(opset=21)
    model = b.model(b.MatMul(b.float_input(3, 80), b.normal(80, 24)))
    quantiser = MatMulNBitsQuantizer(model, bits=bits, block_size=32, is_symmetric=symmetric)
    quantiser.process()
    module = tvm_tiny.compile(quantiser.model.model, "host")
    assert module.verify(b.samples).passed
    assert module.report.constant_bytes < 80 * 24 * 1.25


def test_a_local_function_with_an_attribute_and_external_weights(tmp_path):
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["": 17, "own": 1]>
        test (float[n, 3] x) => (float[n, 3] y) { y = own.Relu <slope = 0.25> (x, w) }
        <domain: "own", opset_import: ["": 17]>
        Relu <slope> (a, b) => (c) { s = Mul(a, b)  c = LeakyRelu <alpha: float = @slope> (s) }""")
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.float32([1, -4, 2]), "w"))
    onnx.save(model, tmp_path / "model.onnx", save_as_external_data=True, size_threshold=0, location="weights")
    assert tvm_tiny.compile(tmp_path / "model.onnx", "host").run(np.ones((1, 3), "float32")).tolist() == [[1, -1, 2]]
