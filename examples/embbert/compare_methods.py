"""Compresses one small EmbBERT by each method in turn, and prints a table of what each costs and saves.

Usage: python examples/embbert/compare_methods.py DATA_FOLDER
"""

import argparse
import copy
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sentences import encode, read_split
from torch import nn
from torch.nn import functional
from train import Examples, add_token_noise, load_examples, shuffled_batches

import tvm_tiny
from tvm_tiny import compress
from tvm_tiny.models import EmbBERT

WINDOW = 32
EPOCHS, TUNING_EPOCHS = 6, 2
SPARSITY = 0.75

Method = Callable[[EmbBERT, float], None]  # called as the progress of tuning goes from 0 to 1
TICKS = 20  # calls of a method


def dense_layers(model: EmbBERT) -> list[nn.Module]:
    return [layer for layer in model.encoders.modules() if isinstance(layer, nn.Linear)]


def leave_dense(model: EmbBERT, progress: float) -> None:
    pass


def simulate_int8(model: EmbBERT, progress: float) -> None:
    if progress == 0:
        ids = torch.randint(model.embedder.tokens.num_embeddings, (64, 8))
        compress.simulate_int8(model, (ids, torch.ones_like(ids)))


def prune_globally(model: EmbBERT, progress: float) -> None:
    compress.prune_globally(dense_layers(model), compress.gradual_sparsity(2 * progress, final=SPARSITY))


def prune_blocks(model: EmbBERT, progress: float, *, size: int, gradual: bool) -> None:
    sparsity = compress.gradual_sparsity(2 * progress, final=SPARSITY) if gradual else SPARSITY
    for layer in dense_layers(model):
        compress.prune_blocks(layer, sparsity, block_size=size)


def cluster(model: EmbBERT, progress: float, *, size: int) -> None:
    for layer in dense_layers(model) if progress == 0 else ():
        compress.cluster(layer, group_size=size)
    if progress >= 0.7:
        compress.refine_centroids(model)


METHODS: dict[str, Method] = {
    "int8 by calibration alone": leave_dense,
    "int8-aware training": simulate_int8,
    "75% unstructured": prune_globally,
    "75% in blocks of 4, one-shot": functools.partial(prune_blocks, size=4, gradual=False),
    "75% in blocks of 4, gradual": functools.partial(prune_blocks, size=4, gradual=True),
    "75% in blocks of 2, gradual": functools.partial(prune_blocks, size=2, gradual=True),
    "2-bit, groups of 32": functools.partial(cluster, size=32),
    "2-bit, groups of 128": functools.partial(cluster, size=128),
}


def fit(model: EmbBERT, examples: Examples, epochs: int, rate: float, method: Method) -> None:
    torch.manual_seed(0)
    batches = [batch for _ in range(epochs) for batch in shuffled_batches(examples)]
    method(model, 0.0)  # before the optimiser is made, since it may add centroids
    optimizer = torch.optim.AdamW(model.parameters(), rate, weight_decay=0.1, fused=True)
    for step, (input_ids, attention_mask, targets) in enumerate(batches, 1):
        progress = step / len(batches)
        optimizer.param_groups[0]["lr"] = rate * min(10 * progress, 1 - progress)
        logits = model(add_token_noise(input_ids, model.embedder.tokens.num_embeddings), attention_mask)
        optimizer.zero_grad()
        functional.cross_entropy(logits, targets, label_smoothing=0.1).backward()
        optimizer.step()
        if step % max(len(batches) // TICKS, 1) == 0:
            method(model, progress)


def measure(model: EmbBERT, calibration: dict[str, np.ndarray], samples: dict[str, np.ndarray], targets: object) -> str:
    first = {name: array[:1] for name, array in samples.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        compress.export_onnx(model, {name: torch.from_numpy(array) for name, array in first.items()}, path)
        host, core = (tvm_tiny.compile(path, target, calibration=calibration) for target in ("host", "cortex-m7"))
    accuracy = np.mean(np.asarray(host.run(samples)).argmax(-1).ravel() == targets)
    profile = core.profile(first)
    return f"{accuracy:.1%} | {profile.flash_bytes:,} | {profile.ram_bytes:,} | {profile.instructions:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the compression methods on one small EmbBERT.")
    parser.add_argument("data_folder", type=Path, help="holds train.tsv and valid.tsv")
    folder = parser.parse_args().data_folder
    torch.manual_seed(0)
    torch.set_num_threads(1)

    (sentences, names), (held_out, held_out_names) = (read_split(folder, split) for split in ("train", "valid"))
    labels, tokenizer = sorted(set(names)), compress.train_tokenizer(sentences, min_frequency=3).compile()
    ids, mask, targets = load_examples(folder, "train", tokenizer, labels)
    train = Examples(ids[:, :WINDOW], mask[:, :WINDOW], targets)
    calibration, samples = encode(tokenizer, sentences[:128], WINDOW), encode(tokenizer, held_out, WINDOW)
    trained = EmbBERT(num_classes=len(labels), vocab_size=tokenizer.get_vocab_size(), window=WINDOW, num_encoders=2)
    fit(trained, train, EPOCHS, 5e-3, leave_dense)

    print("| Method | Accuracy | Flash | RAM | Instructions |\n|---|---|---|---|---|")
    for name, method in METHODS.items():
        fit(model := copy.deepcopy(trained), train, TUNING_EPOCHS, 2e-3, method)
        figures = measure(model, calibration, samples, [labels.index(label) for label in held_out_names])
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
