import dataclasses
import importlib

import numpy as np
import pytest
import torch
from folders import ROOT
from torch.nn import functional

import tvm_tiny
from tvm_tiny.models import GPT


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/microllm")
    return importlib.import_module


@pytest.fixture
def parent():
    torch.manual_seed(0)
    model = GPT(vocab_size=64, width=64, head_width=16, heads=[4], neurons=[128])
    for parameter in model.requires_grad_(False).parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    return model.requires_grad_(True).eval()


def test_a_saved_model_loads_with_the_same_weights(example, tmp_path):
    files, parent = example("model_files"), GPT(heads=[4], neurons=[32])
    for parameter in parent.requires_grad_(False).parameters():
        parameter += torch.randn_like(parameter)
    files.save(parent, tmp_path / "parent.onnx")
    loaded = files.load(tmp_path / "parent.onnx")
    torch.testing.assert_close(loaded.state_dict(), parent.state_dict(), rtol=0, atol=0)
    assert example("evaluate").float_weight_bytes(tmp_path / "parent.onnx") == sum(
        x.nbytes for x in parent.parameters()
    )


def test_weights_of_another_model_are_refused(parent):
    with pytest.raises(tvm_tiny.InputError, match="not whole heads of 48"):
        GPT.from_weights(parent.state_dict(), head_width=48)
    with pytest.raises(tvm_tiny.InputError, match="The weights lack"):
        GPT.from_weights({"weight": torch.zeros(1)}, head_width=16)


def test_the_cheap_loss_has_the_gradient_of_cross_entropy(example, parent, monkeypatch):
    monkeypatch.setattr(example("teaching"), "fast_products", lambda: torch.autocast("cpu", enabled=False))
    peer = GPT(vocab_size=64, width=64, head_width=16, heads=[1, 1], neurons=[32, 32])
    lessons = example("teaching").Lessons([parent, peer], torch.randint(64, (500,)), 1, 1, 0.25)
    student = GPT(vocab_size=64, width=64, head_width=16, heads=[2], neurons=[32])
    [cheap] = torch.autograd.grad(lessons.loss(student, 2), student.tokens.weight)

    inputs, label_weights = lessons.windows[:, :-1], torch.tensor([0.25, 0])[:, None, None]
    taught = (parent(inputs).softmax(2) + peer(inputs).softmax(2)).detach() / 2
    targets = taught.lerp(functional.one_hot(lessons.windows[:, 1:], 64).float(), label_weights)
    loss = functional.cross_entropy(student(inputs).flatten(0, 1), targets.flatten(0, 1))
    [exact] = torch.autograd.grad(loss, student.tokens.weight)
    assert (cheap - exact).norm() < 0.01 * exact.norm()


def test_the_recipe_gives_a_narrower_decoder_in_2_bits_that_compiles_to_its_perplexity(example, parent, tmp_path):
    recipe, ids = example("recipe"), torch.randint(64, (300,))
    steps = {"prunings": 2, "pruning_steps": 4, "float_steps": 2, "quantised_steps": 4, "refining_steps": 2}
    rates = {"rate": 1e-3, "refining_rate": 1e-4, "pull": 4.0, "weight_decay": 0.1, "uses_muon": True}
    lessons = example("teaching").Lessons([parent], ids, 4, 2, 0.2)
    student = recipe.compress_model(parent, lessons, recipe.Recipe(0.5, 0.5, batch=2, **steps, **rates))
    assert student.layers[0].attention_output.weight.shape == (64, 32)
    assert student.layers[0].contract.weight.shape == (64, 64)

    example("model_files").save(student, tmp_path / "student.onnx")
    module = tvm_tiny.compile(
        tmp_path / "student.onnx", "host", calibration=lessons.windows[:, 1:].numpy(), context=128
    )
    formats = [layer.weight_format for layer in module.report.layers]
    assert sum("codebook" in each for each in formats) >= 4 and any("int4" in each for each in formats)
    compiled = np.exp(example("scoring").total_loss(module.run, ids.numpy()) / (len(ids) - 1))
    assert compiled == pytest.approx(example("training").perplexity(student, ids.numpy(), is_rough=False), rel=0.01)


def test_refining_again_trains_a_student_and_keeps_its_sizes(example, parent):
    recipe = dataclasses.replace(example("compress_parent").REFINING_AGAIN, refining_steps=3, batch=2)
    lessons = example("teaching").Lessons([parent], torch.randint(64, (300,)), 2, 0, 0.2)
    first = example("recipe").compress_model(parent, lessons, recipe)
    second = example("recipe").compress_model(first, lessons, recipe)
    assert second.layers[0].contract.weight.shape == (64, 128)
    assert second.layers[0].attention_output.weight.shape == (64, 64)
    assert not second.layers[0].expand.weight.equal(first.layers[0].expand.weight)
    assert all(len(row.unique()) <= 4 for row in second.layers[0].expand.weight)


def test_no_story_is_in_two_splits_and_every_token_is_scored_once(example, tmp_path):
    stories = example("stories")
    (tmp_path / "sample.txt").write_text("".join(f"Story {index % 40}.\n{stories.END}\n" for index in range(50)))
    train, validation, test = stories.read_stories(tmp_path)
    assert (len(train), len(validation), len(test)) == (36, 2, 2) and len({*train, *validation, *test}) == 40
    ids = stories.encode(train)
    inputs, targets = stories.windows(ids)
    is_scored = targets != stories.UNSCORED
    assert (
        len(inputs) > 1 and np.array_equal(targets[is_scored], ids[1:]) and np.array_equal(inputs[is_scored], ids[:-1])
    )
