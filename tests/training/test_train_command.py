"""`tvm-tiny train`, from a file of labelled text to an archive."""

import itertools
import json
import shutil
from unittest.mock import Mock

import numpy as np
import pytest
from folders import RELEASED

torch = pytest.importorskip("torch")

from safetensors.torch import save_file  # noqa: E402
from tokenizers import Tokenizer  # noqa: E402

import tvm_tiny  # noqa: E402
from tvm_tiny import BudgetError, InputError  # noqa: E402
from tvm_tiny.cli.train import train_command  # noqa: E402
from tvm_tiny.compress import text_classifier, text_design, text_recipe  # noqa: E402
from tvm_tiny.compress.checkpoint import Checkpoint  # noqa: E402
from tvm_tiny.compress.pretrained import load_pretrained  # noqa: E402
from tvm_tiny.compress.tokenizer import runnable  # noqa: E402

OPTIONS = {"target": "host", "ram": "8K", "flash": "40K", "window": 60, "epochs": 12}
WORDS = {"lights": ("lamp", "bulb", "light"), "music": ("song", "album", "radio"), "time": ("clock", "alarm", "timer")}
OPENINGS = ("please", "now", "could you", "hey")
VERBS = ("start", "stop", "check", "change")


@pytest.fixture
def data(tmp_path):
    rows = [
        f"{opening} {verb} the {word};{label}\n"
        for opening, verb, label in itertools.product(OPENINGS, VERBS, WORDS)
        for word in WORDS[label]
    ]
    (tmp_path / "data.csv").write_text("Text;Label\n" + "".join(rows), encoding="utf-16")
    return tmp_path / "data.csv"


def test_a_run_that_is_interrupted_in_every_phase_ends_like_an_unbroken_one(data, tmp_path, monkeypatch, capsys):
    output, options = tmp_path / "out", OPTIONS
    trainings, step = [], text_recipe.Training.step

    def interrupt(training):
        if training not in trainings:
            trainings.append(training)
        elif training.steps_done in (5, 20, 31, 35):
            raise KeyboardInterrupt
        step(training)

    monkeypatch.setattr(text_recipe.Training, "step", interrupt)
    monkeypatch.setattr(text_classifier, "_SAVE_EVERY", 0)
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            train_command(data, output, **options)
        assert [path.name for path in output.iterdir()] == ["checkpoint.pt"]
    train_command(data, output, **options)
    printed = capsys.readouterr().out
    assert "Resuming after step 35 of 36" in printed and "model's validation accuracy is 100.00%" in printed

    resumed = trainings[-1]
    unbroken = text_recipe.Training(resumed.design, resumed.examples, resumed.tutors, epochs=12, seed=0)
    for _ in range(36):
        step(unbroken)
    torch.testing.assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), atol=0, rtol=0)

    module = tvm_tiny.load(output / "model.tar")
    assert module.report.ram_bytes <= 8 * 1024 and module.report.flash_bytes <= 40 * 1024
    formats = {layer.weight_format.split(",")[0] for layer in module.report.layers}
    assert formats >= {"block-sparse", "2-bit codebook"}
    ids = runnable(Tokenizer.from_file(str(output / "tokenizer.json"))).encode("Stop the radio!").ids
    ids = np.pad(ids, (0, resumed.design.window - len(ids)))[None]
    logits = module.run({"input_ids": ids, "attention_mask": (ids > 0).astype(np.int64)})
    assert (output / "labels.txt").read_text().split()[logits.argmax()] == "music"

    with pytest.raises(InputError, match=r"differs in its .*seed"):
        train_command(data, output, **options, seed=1)


def test_a_released_checkpoint_ends_as_it_would_have(data, tmp_path, capsys):
    shutil.copy(RELEASED / "checkpoint_1.pt", tmp_path / "checkpoint.pt")
    train_command(data, tmp_path, **OPTIONS)
    assert "Resuming after step 20 of 36" in capsys.readouterr().out
    stored = torch.load(tmp_path / "checkpoint.pt")
    weights = stored["state"]["training"]["model"]["classifier.parametrizations.weight.original"]
    np.testing.assert_allclose(weights, np.load(RELEASED / "checkpoint_1_final_classifier.npy"), atol=2e-4)
    assert stored["version"] == 1 and json.loads((tmp_path / "tokenizer.json").read_text())["version"] == "1.0"


@pytest.fixture
def teacher(tmp_path):
    """A DistilBERT whose one head takes the mean of a text's words, and whose classes are the labels in reverse."""
    vocab = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *itertools.chain(*reversed(WORDS.values()))]
    table, eye = torch.zeros(len(vocab), 8), torch.eye(8)
    table[4:] = eye[:3].repeat_interleave(3, 0)
    layers = {
        **{
            f"transformer.layer.0.attention.{name}_lin": eye * (name in ("v", "out")) for name in ("q", "k", "v", "out")
        },
        **{f"transformer.layer.0.ffn.lin{number}": 0 * eye for number in (1, 2)},
        **{f"transformer.layer.0.{name}_layer_norm": torch.ones(8) for name in ("sa", "output")},
        **{"embeddings.LayerNorm": torch.ones(8), "pre_classifier": eye, "classifier": 2 * eye[:3]},
    }
    weights = {"embeddings.word_embeddings.weight": table, "embeddings.position_embeddings.weight": torch.zeros(16, 8)}
    for name, weight in layers.items():
        weights |= {f"{name}.weight": weight.clone(), f"{name}.bias": torch.zeros(len(weight))}
    config = {
        "model_type": "distilbert",
        "architectures": ["DistilBertForSequenceClassification"],
        "activation": "gelu",
    }
    config |= {"vocab_size": 13, "max_position_embeddings": 16, "dim": 8, "n_layers": 1, "n_heads": 1, "hidden_dim": 8}
    (folder := tmp_path / "teacher").mkdir()
    save_file(weights, folder / "model.safetensors")
    for name, text in {"config.json": json.dumps(config), "tokenizer_config.json": "{}"}.items():
        (folder / name).write_text(text)
    (folder / "vocab.txt").write_text("\n".join(vocab))
    return folder


def test_a_teachers_classes_are_matched_to_the_labels_and_it_is_not_needed_to_resume(data, teacher, tmp_path, capsys):
    output, options = tmp_path / "out", OPTIONS | {"teacher": str(teacher)}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(text_design, "_untrained_flash", lambda design, _: design.least_flash + 30_000)
        patch.setattr(text_recipe.Training, "step", Mock(side_effect=KeyboardInterrupt))
        train_command(data, output, **options)
    printed = capsys.readouterr().out
    assert "LABEL_2 as lights, LABEL_1 as music, LABEL_0 as time" in printed and (output / "teacher.npz").exists()
    assert "tutors' validation accuracy is 100.00%" in printed
    shutil.rmtree(teacher)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(text_recipe.Training, "step", Mock(side_effect=KeyboardInterrupt))
        train_command(data, output, **options)
    with pytest.raises(InputError, match="differs in its teacher"):
        train_command(data, output, **OPTIONS)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("config.json", '{"model_type": "gpt2"}', "Give a BERT"),
        ("config.json", "{", "damaged"),
        ("model.safetensors", "", "damaged"),
        ("vocab.txt", "a", "lacks"),
        ("vocab.txt", None, "has no vocab.txt"),
    ],
)
def test_an_unusable_teacher_is_refused(teacher, file, content, message):
    (teacher / file).unlink() if content is None else (teacher / file).write_text(content)
    with pytest.raises(InputError, match=message):
        load_pretrained(str(teacher))


def test_the_design_steps_down_to_the_budget(monkeypatch):
    def compile_untrained(design, budget):
        if 1.2 * design.least_ram > budget.ram:
            raise BudgetError("The model needs more RAM")
        return design.least_flash + 40_000

    def find(ram, flash):
        design = text_design.find_design(text_design.Budget("host", ram, flash), 7, 8192, None, print)
        return design.num_encoders, design.width, design.vocab_size, design.window

    monkeypatch.setattr(text_design, "_untrained_flash", compile_untrained)
    assert find(112_000, 440_000) == (4, 128, 8192, 256)
    assert find(72_000, 440_000) == (4, 128, 8192, 128)
    assert find(112_000, 160_000) == (2, 128, 4096, 256)
    for ram, flash, cause in [(1000, 440_000, "RAM"), (112_000, 1000, "flash")]:
        with pytest.raises(BudgetError, match=f"Not even the smallest .* {cause}"):
            find(ram, flash)


def test_a_checkpoint_that_is_damaged_or_newer_is_left_alone(tmp_path):
    path = tmp_path / "checkpoint.pt"
    torch.save({"version": 3}, path)
    with pytest.raises(InputError, match="has version 3"):
        Checkpoint(path, lambda _: {}).load()
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="is damaged"):
        Checkpoint(path, lambda _: {}).load()


@pytest.mark.parametrize(
    ("labels", "message"), [("aaaa", "at least two"), ("abcd", "several texts"), (["go", "Go."] * 2, "like one label")]
)
def test_unusable_labels_are_refused(tmp_path, labels, message):
    (tmp_path / "data.csv").write_text("text,label\n" + "".join(f"hello,{label}\n" for label in labels))
    with pytest.raises(InputError, match=message):
        train_command(tmp_path / "data.csv", tmp_path / "out")


def test_a_test_label_that_training_lacks_is_refused_before_training(data, tmp_path):
    (tmp_path / "test.csv").write_text("text,label\nhello,weather\n")
    with pytest.raises(InputError, match="'weather', which"):
        train_command(data, tmp_path / "out", test=tmp_path / "test.csv")
    assert not (tmp_path / "out").exists()
