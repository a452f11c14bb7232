"""Text as the samples of a model that is not a decoder."""

import numpy as np
import onnx
import pytest
from link_rigs import tvm_tiny_command
from onnx import TensorProto
from onnx_builder import Builder
from text_models import word_tokenizer

import tvm_tiny
from tvm_tiny import InputError
from tvm_tiny.interface.program import Tensor
from tvm_tiny.micro.text_inputs import text_inputs
from tvm_tiny.text import describe_tokenizer

pytestmark = pytest.mark.slow

TYPES = {"token_type_ids": "int32", "input_ids": "int64", "attention_mask": "bool", "position_ids": "int16"}
TRUNCATION = {"direction": "Right", "max_length": 5, "strategy": "LongestFirst", "stride": 0}
PADDING = {"strategy": {"Fixed": 7}, "pad_to_multiple_of": None, "pad_id": 3, "pad_type_id": 0, "pad_token": "[PAD]"}


def echo():
    """Its output is its inputs, a row each."""
    b = Builder()
    rows = [b.Cast(b.input(np.zeros((1, 1, 8), dtype), name), to=TensorProto.FLOAT) for name, dtype in TYPES.items()]
    return b.model(b.Concat(*rows, axis=0, name="rows"))


def rows(ids, left=False):
    padding = (8 - len(ids), 0) if left else (0, 8 - len(ids))
    positions = np.pad(np.arange(len(ids)), padding) if left else np.arange(8)
    return np.float32([[0] * 8, np.pad(ids, padding, constant_values=3), np.pad([1] * len(ids), padding), positions])


@pytest.fixture(scope="module")
def tokenizer(tmp_path_factory):
    """Its own truncation and padding are not the model's window, and must not apply."""
    path = tmp_path_factory.mktemp("words") / "tokenizer.json"
    return word_tokenizer(path, truncation=TRUNCATION, padding=PADDING | {"direction": "Right"})


@pytest.fixture(scope="module")
def module(tokenizer):
    return tvm_tiny.compile(echo(), "cortex-m0", tokenizer=tokenizer)


def test_the_core_turns_text_into_every_input(module):
    np.testing.assert_array_equal(module.run("Play some JAZZY café music"), rows([1, 4, 5, 6, 7, 8, 9, 2]), strict=True)
    texts = ["play some jazz", "", "music" + " " * 40000 + "x"]
    np.testing.assert_array_equal(module.run(texts), [rows([1, 4, 5, 6, 2]), rows([1, 2]), rows([1, 9, 0, 2])])
    assert module.verify(np.array(texts)).outputs[0].error == 0


def test_padding_on_the_left_and_inputs_in_the_arena(tmp_path):
    tokenizer = word_tokenizer(tmp_path / "t.json", padding=PADDING | {"direction": "Left"})
    module = tvm_tiny.compile(echo(), "host", tokenizer=tokenizer, io_in_workspace=True)
    np.testing.assert_array_equal(module.run(["play jazz", "."]), [rows([1, 4, 6, 2], True), rows([1, 10, 2], True)])
    assert module.verify("play jazz").outputs[0].error == 0


def test_text_that_is_too_long_is_reported(module):
    with pytest.raises(InputError, match=r"Text 1 is too long: .* the 8 of the model's window"):
        module.run(["play", "play " * 7])
    with pytest.raises(InputError, match=r"Text 0 is too long: its 300,000 bytes"):
        module.run(" " * 300_000)


def test_a_path_is_not_taken_for_text_nor_text_for_a_path(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"jazz\.npz does not exist"):
        module.run("jazz.npz")
    np.savez("jazz.npz", **{name: np.ones((1, 8), dtype) for name, dtype in TYPES.items()})
    (tmp_path / "jazz").mkdir()
    assert (module.run("jazz.npz") == 1).all()
    np.testing.assert_array_equal(module.run(["jazz.npz"])[0], rows([1, 6, 10, 11, 2]))
    np.testing.assert_array_equal(module.run("jazz"), rows([1, 6, 2]))


def test_the_profile_counts_the_tokenizer_as_the_report_does(module):
    profile = module.profile(["play", "some jazz"])
    assert len(profile.sample_instructions) == 2 and profile.stack_bytes <= 1024
    assert profile.ram_bytes == pytest.approx(module.report.ram_bytes, abs=600)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([("input_ids", (1, 8), "int64"), ("padding_mask", (1, 8), "int64")], "its inputs are 'input_ids', 'padding"),
        ([("x", (1, 8), "float32")], "'x' is float32"),
        ([("input_ids", (2, 8), "int64")], "not one row"),
        ([("input_ids", (1, 8), "int64"), ("attention_mask", (1, 9), "int64")], "not one row"),
        ([], "its inputs are none"),
    ],
)
def test_inputs_that_text_does_not_determine_are_refused(module, inputs, message):
    with pytest.raises(InputError, match=message):
        text_inputs([Tensor(name, name, *rest) for name, *rest in inputs], describe_tokenizer(module._program))


def test_the_command_line(tokenizer, tmp_path, monkeypatch, capfd):
    def command(*arguments):
        return tvm_tiny_command(monkeypatch, capfd, *arguments)

    monkeypatch.chdir(tmp_path)
    onnx.save(echo(), "m.onnx")
    assert command("compile", "m.onnx", "--target", "host", "--tokenizer", tokenizer, "-o", "m.tar")[0] == 0
    assert command("run", "m.tar", "--text", "jazz.npz", "-o", "y.npz")[0] == 0
    np.testing.assert_array_equal(np.load("y.npz")["rows"], rows([1, 6, 10, 11, 2]), strict=True)
    status, printed = command("verify", "m.onnx", "--target", "host", "--tokenizer", tokenizer, "--text=a", "--text=b")
    assert status == 0 and "on 2 samples" in printed
    status, printed = command("verify", "m.onnx", "--target", "host", "--text", "jazz")
    assert status == 2 and "without a tokenizer" in printed
    status, printed = command("generate", "m.tar", "--prompt", "play")
    assert status == 2 and "--context" in printed
