"""The parts of tvm_tiny.compress, and that the compiler stores what they make."""

import numpy as np
import onnx
import onnxruntime
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402

import tvm_tiny  # noqa: E402
from tvm_tiny import InputError, compress  # noqa: E402


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.sparse_conv, self.norm = nn.Conv2d(6, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16)
        self.depthwise = nn.Conv2d(16, 16, 5, padding=2, groups=16)
        self.clustered_conv = nn.Conv2d(16, 16, 3, padding=1)
        self.after_flatten = nn.Linear(64, 40)
        self.clustered = nn.Linear(40, 32)
        self.last = nn.Linear(32, 8)

    def forward(self, x):
        x = self.depthwise(self.norm(self.sparse_conv(x)).relu_())
        x = functional.max_pool2d(functional.relu6(self.clustered_conv(x)), 2).flatten(1)
        return self.last(self.clustered(self.after_flatten(x).relu()))


FORMATS = {
    "sparse_conv": "block-sparse, blocks of 2 (74% zero)",
    "depthwise": "block-sparse, blocks of 3 (70% zero)",
    "clustered_conv": "2-bit codebook, groups of 48",
    "after_flatten": "block-sparse, blocks of 4 (75% zero)",
    "clustered": "2-bit codebook, groups of 32",
    "last": "int8",
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    torch.manual_seed(0)
    model, x, path = Mixed(), torch.randn(32, 6, 4, 4), tmp_path_factory.mktemp("compress") / "mixed.onnx"
    for layer in model.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight)
    nn.init.uniform_(model.norm.weight, 0.5, 2)
    compress.prune_blocks(model.sparse_conv, 0.75, block_size=2, per_output=True)
    compress.prune_blocks(model.depthwise, 0.7, per_output=True)
    compress.cluster(model.clustered_conv, group_size=48)
    compress.prune_blocks(model.after_flatten, 0.75, per_output=True)
    compress.cluster(model.clustered)
    compress.simulate_int8(model.eval(), x)
    compress.export_onnx(model, x[:1], path)
    return model, x, path, tvm_tiny.compile(path, "host", calibration=x.numpy())


def test_the_report_has_the_formats_chosen_in_pytorch(exported):
    found = {layer.name: layer.weight_format for layer in exported[3].report.layers if layer.weight_format}
    assert {name: form[: len(FORMATS[name])] for name, form in found.items()} == FORMATS


def test_onnxruntime_computes_what_the_finalised_model_does(exported):
    model, x, path, _ = exported
    onnx.checker.check_model(path, full_check=True)
    [y] = onnxruntime.InferenceSession(path).run(None, {"x": x[:1].numpy()})
    np.testing.assert_allclose(y, compress.finalise(model)(x[:1]).detach(), atol=1e-4)
    assert b"test_compress" not in path.read_bytes()


def test_the_simulation_predicts_the_compiled_outputs(exported):
    model, x, _, module = exported
    compiled = module.run(x.numpy()).reshape(32, 8)
    simulated, in_float = (np.abs(m(x).detach().numpy() - compiled).mean() for m in (model, compress.finalise(model)))
    assert simulated < in_float / 4


def test_finalise_leaves_a_plain_copy_and_the_original_in_training(exported):
    model = exported[0]
    Mixed().load_state_dict(compress.finalise(model).state_dict())
    model(exported[1]).sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in model.parameters() if p.requires_grad)


def test_the_weakest_blocks_go_and_stay_gone():
    layer = nn.Linear(6, 2)
    layer.weight.data = torch.tensor([[1.0, 1, 1, 1, 3, 3], [9, 0, 0, 0, 2, 2]])
    compress.prune_blocks(layer, 0.25)
    assert layer.weight.tolist() == [[0, 0, 0, 0, 3, 3], [9, 0, 0, 0, 2, 2]]
    layer.parametrizations.weight.original.data[0, :4] = 100
    compress.prune_blocks(layer, 0.5)
    assert layer.weight.tolist() == [[0, 0, 0, 0, 3, 3], [9, 0, 0, 0, 0, 0]]


def test_global_pruning_has_one_threshold():
    small, large = nn.Linear(10, 10), nn.Conv1d(10, 5, 2)
    large.weight.data = large.weight.sign() + large.weight.data
    compress.prune_globally([small, large], 0.4)
    assert [int((layer.weight == 0).sum()) for layer in (small, large)] == [80, 0]


def test_the_gradual_schedule_is_cubic():
    assert [compress.gradual_sparsity(p, final=0.9, initial=0.1) for p in (-1, 0.5, 2)] == pytest.approx(
        [0.1, 0.8, 0.9]
    )


def fit(layer, x, y, steps, rate=0.02, each_step=lambda step: None):
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    for step in range(steps):
        each_step(step)
        optimiser.zero_grad()
        functional.mse_loss(layer(x), y).backward()
        optimiser.step()
    return functional.mse_loss(layer(x), y).item()


@pytest.fixture
def regression():
    """Correlated inputs, so that the weights that remain can make up for those that change."""
    layer, x = nn.Linear(64, 8), torch.randn(128, 12) @ torch.randn(12, 64) / 3
    return layer, x, layer(x).detach()


def test_gradual_pruning_recovers_what_one_shot_loses(regression):
    layer, x, y = regression
    one_shot = compress.finalise(layer)
    compress.prune_blocks(one_shot, 0.75)

    def prune(step):
        compress.prune_blocks(layer, compress.gradual_sparsity(step / 40, final=0.75))

    assert fit(layer, x, y, 80, each_step=prune) < fit(one_shot, x, y, 0) / 5
    assert (layer.weight == 0).float().mean() == 0.75


def test_each_phase_of_a_codebook_lowers_the_loss(regression):
    layer, x, y = regression
    compress.cluster(layer, group_size=None)
    centroids = layer.parametrizations.weight[0].centroids
    first, clustered, trained = centroids.clone(), fit(layer, x, y, 0), fit(layer, x, y, 60, 0.001)
    assert centroids.equal(first)
    compress.refine_centroids(layer)
    layer.parametrizations.weight.original.requires_grad_(False)
    assert fit(layer, x, y, 30, 0.001) < trained < clustered
    assert all(len(row.unique()) == 4 for row in layer.weight)


def test_k_means_finds_four_clusters_and_takes_a_short_last_group():
    layer, levels = nn.Linear(20, 1), torch.tensor([-3.0, -1, 0.5, 4]).repeat(5)
    layer.weight.data = (levels + torch.tensor([0.1, -0.1, 0.2, -0.2, 7]).repeat_interleave(4))[None]
    compress.cluster(layer, group_size=16)
    torch.testing.assert_close(layer.weight[0], torch.cat([levels[:16], levels[16:] + 7]))


def test_int8_rounding_comes_last_whatever_the_order_of_the_calls():
    layer = nn.Linear(32, 4)
    compress.simulate_int8(layer, torch.randn(8, 32))
    compress.cluster(layer)
    steps = layer.weight / layer.weight.abs().amax(1, keepdim=True) * 127
    torch.testing.assert_close(steps, steps.round(), atol=1e-3, rtol=0)


def test_attention_and_tied_weights():
    model = nn.ModuleList([nn.MultiheadAttention(16, 2), nn.Embedding(8, 16), nn.Linear(16, 8)])
    model[2].weight = model[1].weight
    for layer in (model[0], model[0].out_proj, model[2]):
        compress.prune_blocks(layer, 0.5)
    attention, table, head = compress.finalise(model)
    weights = (attention.in_proj_weight, attention.out_proj.weight, head.weight, table.weight)
    assert [(weight == 0).float().mean() for weight in weights] == [0.5, 0.5, 0.5, 0]


def pruned():
    compress.prune_blocks(layer := nn.Linear(16, 4), 0.5)
    return layer


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compress.prune_blocks(nn.Linear(8, 8), 75), "share from 0 to 1"),
        (lambda: compress.prune_blocks(nn.Linear(8, 8), 0.5, block_size=3), "Use 2 or 4"),
        (lambda: compress.prune_blocks(nn.Conv2d(8, 8, 3, groups=8), 0.5, block_size=4), "Use 3"),
        (lambda: compress.prune_blocks(nn.LSTM(8, 8), 0.5), "Cannot compress a LSTM"),
        (lambda: compress.prune_blocks(nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)), 0.5), "of its own"),
        (lambda: compress.cluster(nn.Linear(64, 8), group_size=24), "multiple of 16"),
        (lambda: compress.cluster(nn.Conv1d(8, 8, 32, groups=8)), "no codebook format"),
        (lambda: compress.cluster(pruned()), "both pruned and clustered"),
        (lambda: compress.refine_centroids(pruned()), "Call cluster"),
        (lambda: compress.simulate_int8(pruned(), torch.full((1, 16), torch.nan)), "not finite"),
        (lambda: compress.distillation_loss(torch.ones(2, 3), torch.ones(2, 4), torch.ones(2)), "same examples"),
    ],
)
def test_what_the_compiler_could_not_store_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_distillation_loss_follows_its_formula():
    student, teacher = torch.zeros(1, 2), torch.tensor([[2 * np.log(3), 0]]).float()
    divergence = 0.75 * np.log(1.5) + 0.25 * np.log(0.5)
    loss = compress.distillation_loss(student, teacher, torch.tensor([0]))
    assert loss.item() == pytest.approx(0.5 * np.log(2) + 0.5 * 4 * divergence, rel=1e-5)


def test_the_teacher_runs_again_only_when_something_changes(tmp_path):
    calls, path = [], tmp_path / "teacher.npz"

    def teacher(texts):
        calls.append(len(texts))
        return [[len(text), 0] for text in texts]

    for texts, key in [(["a", "bc", ""], ""), (["a", "bc", ""], ""), (["ab", "c", ""], ""), (["ab", "c", ""], "new")]:
        logits = compress.cache_teacher_outputs(teacher, texts, path, key=key, batch_size=2)
        assert logits[:, 0].tolist() == list(map(len, texts))
    assert calls == [2, 1] * 3
    x = torch.randn(5, 4)
    for module in (nn.Linear(4, 2), nn.Linear(4, 2)):
        torch.testing.assert_close(compress.cache_teacher_outputs(module, x, path), module(x))
    path.write_text("notes")
    with pytest.raises(InputError, match="not a cache"):
        compress.cache_teacher_outputs(teacher, ["a"], path)
