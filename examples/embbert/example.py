"""The trained model and its files, compiled to int8."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from sentences import encode, load_tokenizer

import tvm_tiny

HERE = Path(__file__).resolve().parent
MODEL, TOKENIZER = HERE / "embbert.onnx", HERE / "tokenizer.json"


def read_lines(name: str) -> list[str]:
    return (HERE / name).read_text(encoding="utf-8").splitlines()


def as_samples(sentences: Sequence[str]) -> dict[str, np.ndarray]:
    return encode(load_tokenizer(TOKENIZER), sentences)


def compile_example(target: str, *, with_tokenizer: bool = False) -> tvm_tiny.Module:
    calibration = as_samples(read_lines("calibration.txt"))
    return tvm_tiny.compile(MODEL, target, calibration=calibration, tokenizer=TOKENIZER if with_tokenizer else None)


def intents(logits: object) -> list[str]:
    labels = read_lines("labels.txt")
    return [labels[index] for index in np.asarray(logits).reshape(-1, len(labels)).argmax(1)]
