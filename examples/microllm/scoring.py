"""Compiles and scores the example's models. Needs no torch."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from stories import CONTEXT, HERE, TOKENIZER, UNSCORED, windows

import tvm_tiny

MODEL, PARENT, CALIBRATION = HERE / "microllm.onnx", HERE / "parent.onnx", HERE / "calibration.npz"


def compile_model(model: Path, target: str) -> tvm_tiny.Module:
    """To int8 activations, over a cache of keys and values."""
    with np.load(CALIBRATION) as stored:
        samples = dict(stored)
    return tvm_tiny.compile(model, target, calibration=samples, context=CONTEXT, tokenizer=TOKENIZER)


def total_loss(run: Callable[[np.ndarray], object], ids: np.ndarray) -> float:
    """In nats, of every id but the first. `run` gives the logits for one window [1, CONTEXT]."""
    losses = []
    for inputs, targets in zip(*windows(ids), strict=True):
        is_scored = targets != UNSCORED
        logits = np.asarray(run(inputs[None])).reshape(CONTEXT, -1)[is_scored].astype(np.float64)
        logits -= logits.max(1, keepdims=True)
        chosen = np.take_along_axis(logits, targets[is_scored, None], 1)[:, 0]
        losses.append((np.log(np.exp(logits).sum(1)) - chosen).sum())
    return math.fsum(losses)
