import random

import numpy as np
import pytest
import torch

import tvm_tiny
from tvm_tiny.models import TinyFormerSupernet
from tvm_tiny.search.compiling import need_of, to_onnx
from tvm_tiny.search.estimator import Estimator
from tvm_tiny.search.images import Images
from tvm_tiny.search.space import DENSE, SPACES, Choice, Design, Network, Pruning, Task
from tvm_tiny.search.training import Data, Training

SMALL = {"channels": (8, 16), "embeddings": (32, 32)}


def test_a_path_runs_and_trains_only_its_own_candidates():
    supernet, images = TinyFormerSupernet(num_classes=3, image_channels=1, **SMALL), torch.rand(2, 8, 12, 1)
    for position in range(3):
        path = {name: candidates[position % len(candidates)] for name, candidates in supernet.choices.items()}
        supernet.zero_grad()
        logits = supernet(images, path)
        logits.square().sum().backward()
        trained = {tuple(name.split(".")[1:3]) for name, p in supernet.named_parameters() if p.grad is not None}
        assert logits.shape == (2, 3) and trained == set(path.items())
        alone = supernet.extract(path)
        assert torch.equal(alone(images), logits) and not set(alone.parameters()) & set(supernet.parameters())


def test_blocks_repeat_and_paths_follow_their_seed():
    supernet = TinyFormerSupernet(mobile_blocks=(2, 0), transformer_blocks=(1, 2), **SMALL)
    assert " ".join(supernet.choices) == (
        "downsample1 mobile1_1 mobile1_2 transformer1_1 downsample2 transformer2_1 transformer2_2 pooling"
    )
    assert supernet.sample_path(seed=1) == supernet.sample_path(seed=1) != supernet.sample_path(seed=2)
    with pytest.raises(tvm_tiny.InputError, match="Choose from sequence, average"):
        supernet.extract(supernet.sample_path() | {"pooling": "max"})
    with pytest.raises(tvm_tiny.InputError, match="multiples of 32"):
        TinyFormerSupernet(embeddings=(32, 48))


def test_estimates_match_a_compiled_network_whose_layers_are_all_tuned(tmp_path, monkeypatch):
    task = Task(16, 16, 3, 4)
    network = Network(
        Design((16, 32), (32, 32), (0, 1), (0, 1)),
        {
            "downsample1": Choice("conv_maxpool", DENSE),
            "downsample2": Choice("strided_conv", Pruning(0.75, 2)),
            "mobile2_1": Choice("expand_2", Pruning(0.75, 4)),
            "transformer2_1": Choice("conv_3x3_before", Pruning(0.75, 4)),
            "pooling": Choice("sequence", DENSE),
        },
    )
    torch.manual_seed(0)
    model, images = network.build(task), np.random.default_rng(0).random((1, 16, 16, 3), np.float32)
    network.prune(model)
    module = tvm_tiny.compile(to_onnx(model, task), calibration=images)
    assert [layer.kernel for layer in module.report.layers if layer.general] == []
    formats = " ".join(layer.weight_format for layer in module.report.layers)
    assert all(f"blocks of {size}" in formats for size in (2, 3, 4))

    estimated, actual = Estimator(task, "cortex-m7", tmp_path / "cache")(network), need_of(module, None)
    assert estimated == pytest.approx(actual, rel=0.03)
    monkeypatch.setattr(Estimator, "_compile", None)
    assert Estimator(task, "cortex-m7", tmp_path / "cache")(network) == estimated


def test_training_learns_prunes_and_resumes_to_the_same_weights():
    task, labels = Task(8, 8, 1, 2), np.arange(16) % 2
    pixels = np.random.default_rng(0).integers(0, 128, (16, 8, 8, 1)) + 127 * labels[:, None, None, None]
    images = Images(pixels.astype(np.uint8), labels, ("dark", "light"))
    network = SPACES["tiny"].sample(Design((8, 16), (32, 32), (0, 0), (0, 0)), task, random.Random(0))
    network.choices["downsample2"] = Choice("strided_conv", Pruning(0.5, 4))

    def start():
        torch.manual_seed(0)
        model, data = network.build(task), Data(images, images, True, torch.device("cpu"))
        return Training(model, data, epochs=4, seed=0, prune=lambda progress: network.prune(model, progress))

    whole, first, second = start(), start(), start()
    losses = list(whole.run())
    next(first.run())
    second.load_state_dict(first.state_dict())
    assert list(second.run()) == losses[1:] and min(losses[1:]) < losses[0]
    weight = second.model.downsample2.reduce.conv.weight
    assert torch.equal(weight, whole.model.downsample2.reduce.conv.weight) and (weight == 0).float().mean() == 0.5
