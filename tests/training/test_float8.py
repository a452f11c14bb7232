"""EmbBERT-Q's storage: 8-bit floats with FP16 outliers, and FP16 between layers."""

import numpy as np
import onnx
import onnxruntime
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402

import tvm_tiny  # noqa: E402
from tvm_tiny import InputError, compress  # noqa: E402
from tvm_tiny.models import EmbBERT  # noqa: E402


def test_only_the_outliers_learn():
    torch.manual_seed(0)
    layer = nn.Conv1d(7, 9, 5)
    original = layer.weight.detach().clone()
    compress.quantise_float8(layer, block_size=16, outliers=0.08)
    before = layer.weight.detach().clone()
    torch.testing.assert_close(before, original, rtol=2**-4, atol=1e-6)
    layer(torch.randn(4, 7, 6)).square().sum().backward()
    torch.optim.AdamW(layer.parameters(), 0.01).step()
    changed = layer.weight != before
    assert changed.sum() == 25 and original[changed].abs().min() >= original[~changed].abs().max()
    assert torch.equal(layer.weight.half().float(), layer.weight)


@pytest.mark.parametrize(
    ("options", "message"), [({"block_size": 24}, "blocks"), ({"outliers": 6}, "share"), ({}, "one")]
)
def test_unusable_options_are_refused(options, message):
    compress.prune_blocks(layer := nn.Linear(32, 4), 0.5)
    with pytest.raises(InputError, match=message):
        compress.quantise_float8(layer, **options)


def test_rows_that_end_within_a_block_are_exported_exactly(tmp_path):
    torch.manual_seed(0)
    model, x = (
        nn.Sequential(nn.Conv2d(7, 9, (3, 2)), nn.ReLU(), nn.Flatten(), nn.Linear(54, 5)),
        torch.randn(1, 7, 4, 4),
    )
    for layer in (model[0], model[3]):
        compress.quantise_float8(layer, block_size=16, outliers=0.03)
    compress.export_onnx(model, x, path := tmp_path / "model.onnx")
    assert sum(tensor.data_type == onnx.TensorProto.FLOAT8E4M3FN for tensor in onnx.load(path).graph.initializer) == 2
    module = tvm_tiny.compile(path, "host")
    assert sum(layer.weight_format.startswith("8-bit floats") for layer in module.report.layers) == 2
    np.testing.assert_allclose(np.reshape(module.run(x.numpy()), (1, 5)), model(x).detach(), atol=1e-5)


def test_the_published_embbert_takes_under_781_kb(tmp_path):
    torch.manual_seed(0)
    model = EmbBERT().requires_grad_(False)
    for parameter in model.parameters():  # the exporter would drop gains of one, and merge equal biases
        parameter.add_(0.01 * torch.randn_like(parameter))
    for layer in list(model.modules()):
        if isinstance(layer, nn.Linear | nn.Conv1d | nn.Embedding):
            compress.quantise_float8(layer)
    inputs = {"input_ids": torch.randint(8192, (1, 256)), "attention_mask": (torch.arange(256) < 12).long()[None]}
    compress.export_onnx(model, inputs, path := tmp_path / "model.onnx", half_activations=True)
    onnx.checker.check_model(path, full_check=True)
    assert path.stat().st_size < 500_000

    samples, expected = {name: x.numpy() for name, x in inputs.items()}, model.eval()(**inputs)
    np.testing.assert_allclose(onnxruntime.InferenceSession(path).run(None, samples)[0], expected, atol=2e-3)
    module = tvm_tiny.compile(path, "cortex-m7")
    assert sum(layer.kernel.startswith("attention FP16") for layer in module.report.layers) == 4
    np.testing.assert_allclose(np.reshape(module.run(samples), expected.shape), expected, atol=2e-3)
    measured = module.profile(samples)
    assert measured.flash_bytes + measured.ram_bytes < 781_000
