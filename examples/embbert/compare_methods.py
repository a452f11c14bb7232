"""Compresses one small model by each method in turn, and prints a table of what each costs and saves.

Usage: python examples/embbert/compare_methods.py DATA_FOLDER
"""

import argparse
import copy
import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sentences import encode, read_split, runnable
from torch import Tensor, nn
from torch.nn import functional

import tvm_tiny
from tvm_tiny import compress
from tvm_tiny.compress.bert import Bert
from tvm_tiny.models import EmbBERT

WINDOW = 32
EPOCHS, TUNING_EPOCHS = 6, 2
BATCH_SIZE = 64
TOKEN_NOISE = 0.15  # the share of tokens replaced by random ones
SPARSITY = 0.75
DENSE_LAYERS = ("encoders_?_query", "encoders_?_*_output")  # as the report names them

Method = Callable[[Any, float], None]  # called as the progress of tuning goes from 0 to 1
TICKS = 20  # calls of a method


def dense_layers(model: EmbBERT) -> list[nn.Module]:
    return [layer for layer in model.encoders.modules() if isinstance(layer, nn.Linear)]


def leave_dense(model: nn.Module, progress: float) -> None:
    pass


def simulate_int8(model: EmbBERT, progress: float) -> None:
    if progress == 0:
        ids = torch.randint(model.embedder.tokens.num_embeddings, (64, 8))
        compress.simulate_int8(model, (ids, torch.ones_like(ids)))


def prune_globally(model: EmbBERT, progress: float) -> None:
    compress.prune_globally(dense_layers(model), compress.gradual_sparsity(2 * progress, final=SPARSITY))


def prune_blocks(model: EmbBERT, progress: float, *, size: int = 4, gradual: bool = True) -> None:
    sparsity = compress.gradual_sparsity(2 * progress, final=SPARSITY) if gradual else SPARSITY
    for layer in dense_layers(model):
        compress.prune_blocks(layer, sparsity, block_size=size)


def cluster(model: EmbBERT, progress: float, *, size: int) -> None:
    for layer in dense_layers(model) if progress == 0 else ():
        compress.cluster(layer, group_size=size)
    if progress >= 0.7:
        compress.refine_centroids(model)


def quantise_float8(model: EmbBERT, progress: float) -> None:
    for layer in list(model.modules()) if progress == 0 else ():
        if isinstance(layer, nn.Linear | nn.Conv1d | nn.Embedding):
            compress.quantise_float8(layer)


METHODS: dict[str, Method] = {
    "int8-aware training": simulate_int8,
    "75% unstructured": prune_globally,
    "75% in blocks of 4, one-shot": functools.partial(prune_blocks, gradual=False),
    "75% in blocks of 4, gradual": prune_blocks,
    "75% in blocks of 2, gradual": functools.partial(prune_blocks, size=2),
    "2-bit, groups of 32": functools.partial(cluster, size=32),
    "2-bit, groups of 128": functools.partial(cluster, size=128),
}


class Bench:
    """Trains and measures models on one set of data."""

    def __init__(self, folder: Path) -> None:
        (texts, names), (held_out, held_out_names) = (read_split(folder, split) for split in ("train", "valid"))
        labels, tokenizer = sorted(set(names)), runnable(compress.train_tokenizer(texts, min_frequency=3))
        self.sizes = {"num_classes": len(labels), "vocab_size": tokenizer.get_vocab_size(), "window": WINDOW}
        self.ids = torch.from_numpy(encode(tokenizer, texts, WINDOW)["input_ids"])
        self.targets = torch.tensor([labels.index(name) for name in names])
        self.calibration, self.samples = encode(tokenizer, texts[:128], WINDOW), encode(tokenizer, held_out, WINDOW)
        self.expected = [labels.index(name) for name in held_out_names]
        self.full_window = encode(tokenizer, [" ".join(held_out[:WINDOW])], WINDOW)

    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """One epoch. A batch holds texts of similar length, so little time goes on padding."""
        lengths = (self.ids > 0).sum(1)
        batches = (lengths + 4 * torch.rand(len(lengths))).argsort().split(BATCH_SIZE)
        for rows in (batches[index] for index in torch.randperm(len(batches))):
            ids = self.ids[rows, : lengths[rows].max()]
            is_replaced = (torch.rand(ids.shape) < TOKEN_NOISE) & (ids > 0)
            yield (
                torch.where(is_replaced, torch.randint_like(ids, 1, self.sizes["vocab_size"]), ids),
                self.targets[rows],
            )

    def fit(self, model: Any, epochs: int, rate: float, method: Method, teacher: nn.Module | None = None) -> Any:
        torch.manual_seed(0)
        batches = [batch for _ in range(epochs) for batch in self._batches()]
        method(model, 0.0)  # before the optimiser is made, since it may add centroids
        optimiser = torch.optim.AdamW(model.parameters(), rate, weight_decay=0.1, fused=True)
        for step, (ids, targets) in enumerate(batches, 1):
            progress = step / len(batches)
            optimiser.param_groups[0]["lr"] = rate * min(10 * progress, 1 - progress)
            logits = model(ids, ids > 0)
            optimiser.zero_grad()
            if teacher is None:
                functional.cross_entropy(logits, targets, label_smoothing=0.1).backward()
            else:
                compress.distillation_loss(logits, teacher(ids, ids > 0), targets).backward()
            optimiser.step()
            if step % max(len(batches) // TICKS, 1) == 0:
                method(model, progress)
        return model

    def tune(self, model: nn.Module, method: Method, teacher: nn.Module | None = None) -> Any:
        return self.fit(copy.deepcopy(model), TUNING_EPOCHS, 2e-3, method, teacher)

    def measure(self, name: str, model: nn.Module, *, int8: bool = True, halves: bool = False, **options: Any) -> None:
        options["calibration"] = self.calibration if int8 else None
        with tempfile.TemporaryDirectory() as folder:
            inputs = {key: torch.from_numpy(array) for key, array in self.full_window.items()}
            compress.export_onnx(model, inputs, path := Path(folder, "model.onnx"), half_activations=halves)
            host, core = (tvm_tiny.compile(path, target, **options) for target in ("host", "cortex-m7"))
        accuracy = np.mean(np.asarray(host.run(self.samples)).argmax(-1).ravel() == self.expected)
        cost, cycles = core.profile(self.full_window), core.report.estimated_cycles
        print(f"| {name} | {accuracy:.1%} | {cost.flash_bytes:,} | {cost.ram_bytes:,} | {cycles:,} |")


def compare_weight_formats(bench: Bench) -> None:
    trained = bench.fit(EmbBERT(num_encoders=2, **bench.sizes), EPOCHS, 5e-3, leave_dense)
    dense = bench.tune(trained, leave_dense)
    bench.measure("float32", dense, int8=False)
    bench.measure("8-bit floats, FP16 activations", bench.tune(trained, quantise_float8), int8=False, halves=True)
    bench.measure("int8 by calibration alone", dense)
    for name, method in METHODS.items():
        bench.measure(name, bench.tune(trained, method))
    bench.measure("75% in blocks of 4, gradual, distilled from float32", bench.tune(trained, prune_blocks, dense))
    bench.measure("75% in blocks of 4, no training", dense, prune=dict.fromkeys(DENSE_LAYERS, SPARSITY))
    bench.measure("2-bit, groups of 32, no training", dense, cluster=dict.fromkeys(DENSE_LAYERS, 32))


def compare_removal(bench: Bench) -> None:
    """On a BERT, since EmbBERT has one head and no feed-forward block."""
    torch.manual_seed(0)
    model = Bert(width=64, num_layers=2, heads=4, neurons=256, **bench.sizes)
    for table in (model.tokens, model.positions):
        nn.init.normal_(table.weight, std=0.02)
    bench.fit(model, EPOCHS, 2e-3, leave_dense)
    bench.measure("A small BERT, int8", bench.tune(model, leave_dense))
    layers: list[Any] = list(model.layers)
    heads = [compress.PrunableHeads([x.query, x.key, x.value], x.attention_output, count=x.heads) for x in layers]
    neurons = [compress.PrunableNeurons(x.expand, x.contract) for x in layers]

    def prune(_model: Bert, progress: float) -> None:
        for units in (*heads, *neurons):
            units.prune(compress.gradual_sparsity(2 * progress, final=SPARSITY))

    bench.fit(model, TUNING_EPOCHS, 2e-3, prune)
    for layer, its_heads, its_neurons in zip(layers, heads, neurons, strict=True):
        layer.heads = its_heads.remove()
        its_neurons.remove()
    bench.measure("The same, 75% of heads and neurons removed", model)


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the compression methods on one small model.")
    parser.add_argument("data_folder", type=Path, help="holds train.tsv and valid.tsv")
    bench = Bench(parser.parse_args().data_folder)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print("| Method | Accuracy | Flash | RAM | Cycles |\n|---|---|---|---|---|")
    compare_weight_formats(bench)
    compare_removal(bench)


if __name__ == "__main__":
    main()
