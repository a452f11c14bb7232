"""A compiled decoder from end to end: the command line, an archive, a project, and firmware behind a UART."""

import re

import numpy as np
import onnx
import onnxruntime
import pytest
from link_rigs import serial_line, tvm_tiny_command
from text_models import byte_model, byte_tokenizer

import tvm_tiny
from tvm_tiny.micro.boards import BOARDS
from tvm_tiny.micro.build import build
from tvm_tiny.micro.toolchain import BuildOptions, find_emulator

pytestmark = pytest.mark.slow

PROMPT = list(b"Once")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decoder")
    onnx.save(byte_model(), folder / "m.onnx")
    byte_tokenizer(folder / "tokenizer.json")
    return folder


@pytest.fixture(scope="module")
def module(folder):
    """With pools, which the server must join to the cache again after each reset."""
    options = {"workspace_pools": "sram", "constant_pool": "weights", "module_name": "story"}
    module = tvm_tiny.compile(
        folder / "m.onnx", "cortex-m4", context=32, tokenizer=folder / "tokenizer.json", **options
    )
    module.export(folder / "m.tar")
    return module


@pytest.fixture
def command(folder, monkeypatch, capfd):
    monkeypatch.chdir(folder)
    return lambda *arguments: tvm_tiny_command(monkeypatch, capfd, *arguments)


def test_a_model_file_gives_the_greedy_tokens_of_onnxruntime(command):
    session, ids = onnxruntime.InferenceSession("m.onnx"), list(PROMPT)
    while len(ids) < 32:
        (logits,) = session.run(None, {"input_ids": np.pad([ids], ((0, 0), (0, 32 - len(ids))))})
        ids.append(logits[0, len(ids) - 1].argmax())
    prompt = ",".join(map(str, PROMPT))
    status, printed = command("generate", "m.onnx", "--target", "host", "--context", 32, "--prompt-ids", prompt)
    assert (status, printed) == (0, f"{' '.join(map(str, ids))}\nStopped after 28 tokens, at a full context.\n")


def test_an_archive_writes_the_same_text_through_a_uart(module, command, tmp_path):
    generation = module.generate("Once", top_k=40, seed=3, max_tokens=12, stop_tokens=[])
    text = "".join(generation)
    arguments = BOARDS["mps2-an386"].emulator_arguments(uart=True, count_instructions=False)
    options = ["--prompt", "Once", "--top-k", 40, "--seed", 3, "--max-tokens", 12, "--stop-tokens", ""]
    with serial_line(
        [find_emulator(), *arguments, build(module._program, BuildOptions(), tmp_path, uart=True)]
    ) as port:
        status, printed = command("generate", "m.tar", *options, "--port", port)
    assert text == bytes(token for token in generation.tokens if token < 256).decode(errors="replace")
    assert (status, printed) == (0, f"Once{text}\nStopped after 12 tokens, at the limit of --max-tokens.\n")


def test_text_verifies_and_a_step_costs_more_later_on(module):
    assert module.verify(["Once", "upon"]).samples == 2
    profile = module.profile(["O", "O" * 32])
    early, late = profile.sample_instructions
    assert late > 1.1 * early and re.search(rf"from {early:,} to {late:,}", str(profile))
    assert profile.stack_bytes <= 1024 and profile.ram_bytes == pytest.approx(module.report.ram_bytes, abs=400)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["m.tar", "--context", 8], "compiled already, so --context has no effect"),
        (["m.tar", "--module-name", "other"], "no module 'other'"),
        (["m.tar", "--prompt", "a", "--prompt-ids", "1"], "in one way"),
        (["m.tar", "--prompt-ids", "one"], "Cannot read --prompt-ids"),
        (["m.tar", "--temperature", "nan"], "temperature"),
        (["m.onnx", "--prompt", "a"], "--context"),
        (["absent.tar"], "does not exist"),
    ],
)
def test_the_command_refuses(module, command, arguments, message):
    status, printed = command("generate", *arguments)
    assert status == 2 and message in printed
