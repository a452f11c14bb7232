"""Runs the code in the docs: a page's Python and shell blocks in order, in a folder with models and samples.

A block after `<!-- file: NAME -->` is written to that file instead.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import tflite_builder
from folders import ROOT
from onnx_builder import Builder
from text_models import byte_model, byte_tokenizer

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "examples").glob("*/*.md"))]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def samples_of(page):
    """Without the two commands, which would run these tests again. `test_examples` runs what `make demo` does."""
    return [block for block in BLOCK.findall(page.read_text(encoding="utf-8")) if not block[2].startswith("make ")]


def write_models(folder):
    b = Builder(samples=16)
    hidden = b.Relu(b.MatMul(b.float_input(1, 8, name="x"), b.normal(8, 8)))
    onnx.save(b.model(b.MatMul(hidden, b.normal(8, 4))), folder / "model.onnx")
    np.savez(folder / "samples.npz", **b.samples)
    b = tflite_builder.Builder()
    x, weights = b.input(1, 8, name="x"), b.weights(4, 8)
    b.FULLY_CONNECTED(x, weights, b.bias(x, weights, 4), shape=(1, 4))
    b.save(folder / "model.tflite")
    onnx.save(byte_model(), folder / "decoder.onnx")
    byte_tokenizer(folder / "tokenizer.json")


@pytest.mark.parametrize("page", [page for page in PAGES if samples_of(page)], ids=lambda page: page.name)
def test_the_samples_run(page, tmp_path, monkeypatch, cortex_m_tools):
    write_models(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {}
    for index, (file, language, code) in enumerate(samples_of(page)):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            (path := tmp_path / f"sample_{index}.py").write_text(code, encoding="utf-8")  # TVMScript reads its source
            exec(compile(code, path, "exec"), namespace)
        else:
            assert language == "sh", f"nothing runs this sample:\n{code}"
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[#)]", page.read_text("utf-8"))]
    assert links and [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
