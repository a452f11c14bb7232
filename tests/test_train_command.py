"""`tvm-tiny train`, from a file of labelled text to an archive."""

import itertools

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from tokenizers import Tokenizer  # noqa: E402

import tvm_tiny  # noqa: E402
from tvm_tiny import BudgetError, InputError  # noqa: E402
from tvm_tiny.cli.train import train_command  # noqa: E402
from tvm_tiny.compress import text_classifier, text_design, text_recipe  # noqa: E402
from tvm_tiny.compress.checkpoint import Checkpoint  # noqa: E402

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
    output, options = tmp_path / "out", {"target": "host", "ram": "8K", "flash": "40K", "window": 60, "epochs": 12}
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
    unbroken = text_recipe.Training(resumed.design, resumed.examples, epochs=12, seed=0)
    for _ in range(36):
        step(unbroken)
    torch.testing.assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), atol=0, rtol=0)

    module = tvm_tiny.load(output / "model.tar")
    assert module.report.ram_bytes <= 8 * 1024 and module.report.flash_bytes <= 40 * 1024
    formats = {layer.weight_format.split(",")[0] for layer in module.report.layers}
    assert formats >= {"block-sparse", "2-bit codebook"}
    ids = Tokenizer.from_file(output / "tokenizer.json").compile().encode("Stop the radio!").ids
    ids = np.pad(ids, (0, resumed.design.window - len(ids)))[None]
    logits = module.run({"input_ids": ids, "attention_mask": (ids > 0).astype(np.int64)})
    assert (output / "labels.txt").read_text().split()[logits.argmax()] == "music"

    with pytest.raises(InputError, match=r"differs in its .*seed"):
        train_command(data, output, **options, seed=1)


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
    torch.save({"version": 2}, path)
    with pytest.raises(InputError, match="has version 2"):
        Checkpoint(path, {}).load()
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="is damaged"):
        Checkpoint(path, {}).load()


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
