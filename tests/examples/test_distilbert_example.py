import copy
import importlib
import json
import random

import pytest
import torch
from folders import ROOT
from safetensors.torch import save_file

import tvm_tiny
from tvm_tiny import compress
from tvm_tiny.compress.bert import Bert

WORDS = [f"w{index}" for index in range(61)]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/distilbert")
    return importlib.import_module


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A random teacher, and texts."""
    folder, rng = tmp_path_factory.mktemp("distilbert"), random.Random(0)
    torch.manual_seed(0)
    model = Bert(vocab_size=64, window=16, width=32, num_layers=2, heads=4, neurons=64, num_classes=2)
    save_file(model.state_dict(), folder / "model.safetensors")
    config = {"model_type": "distilbert", "architectures": ["DistilBertForSequenceClassification"]}
    config |= {"vocab_size": 64, "max_position_embeddings": 16, "dim": 32, "n_layers": 2, "n_heads": 4}
    (folder / "config.json").write_text(json.dumps(config | {"hidden_dim": 64, "activation": "gelu"}))
    (folder / "tokenizer_config.json").write_text("{}")
    (folder / "vocab.txt").write_text("\n".join(["[UNK]", "[CLS]", "[SEP]", *WORDS]))
    for split, count in (("train", 200), ("dev", 20)):
        rows = [f"{index % 2}\t{' '.join(rng.choices(WORDS, k=rng.randint(6, 9)))}\n" for index in range(count)]
        (folder / f"{split}.tsv").write_text("label\ttext\n" + "".join(rows))
    return folder


def command(student, folder, output, *more):
    return [student, str(folder), "-o", str(output), "--teacher", str(folder), "--window", "12", "--steps", "4", *more]


def test_a_student_is_compiled_in_its_formats_and_scored(example, folder, tmp_path):
    assert example("make_student").main(command("sparse", folder, tmp_path)) == 0
    report = tvm_tiny.load(tmp_path / "model.tar").report
    formats = [layer.weight_format for layer in report.layers]
    assert "int4" in formats and sum("block-sparse" in each for each in formats) == 6
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert figures["agreement"] >= 90 and figures["flash_bytes"] == report.flash_bytes


@pytest.mark.parametrize("student", ["sparse", "narrow"])
def test_a_run_that_is_stopped_at_every_save_ends_with_the_same_weights(
    example, folder, tmp_path, monkeypatch, student
):
    main, students = example("make_student").main, example("students")
    assert main(command(student, folder, tmp_path / "whole", "--train-only")) == 0
    save = students.Checkpoint.save

    def save_and_stop(checkpoint, state):
        save(checkpoint, state)
        raise KeyboardInterrupt

    monkeypatch.setattr(students.Checkpoint, "save", save_and_stop)
    monkeypatch.setattr(students, "_SAVING_SECONDS", -1)
    statuses = [main(command(student, folder, tmp_path / "parts", "--train-only")) for _ in range(7)]
    assert statuses == [130] * 6 + [0]
    whole, parts = (torch.load(tmp_path / run / "checkpoint.pt")["state"]["weights"] for run in ("whole", "parts"))
    torch.testing.assert_close(parts, whole, rtol=0, atol=0)
    if student == "narrow":
        assert whole["0.attention_output.weight"].shape == (32, 24) and whole["0.contract.weight"].shape == (32, 6)
    assert main(command(student, folder, tmp_path / "parts", "--train-only", "--steps", "5")) == 2


def test_refitting_makes_up_for_much_of_the_pruning(example):
    refitting = example("refitting")
    torch.manual_seed(0)
    teacher = Bert(vocab_size=1, window=1, width=32, num_layers=1, heads=4, neurons=64).layers[0]
    pruned, refitted = (copy.deepcopy(teacher) for _ in range(2))
    seen, unseen = torch.randn(2, 64, 12, 8) @ torch.randn(8, 32) / 3
    refitting.refit(refitted, teacher, [refitting.Hidden(seen, seen)], 0.5)
    for linear in example("students")._linears(pruned):
        compress.prune_blocks(linear, 0.5)
    mask = refitting.no_padding(unseen)
    before, after = ((layer(unseen, mask) - teacher(unseen, mask)).norm() for layer in (pruned, refitted))
    assert after < 0.6 * before and (refitted.contract.weight == 0).float().mean() == 0.5


def test_phrases_of_one_sentence_are_never_on_both_sides(example):
    texts = ["b c d e f g", "a b c d e f g h", "too short", "p q r s t u", "e f g h x y"]
    assert example("lessons").distinct_sentences(texts) == ["a b c d e f g h", "p q r s t u"]
