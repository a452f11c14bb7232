"""The largest EmbBERT that fits a budget, found before any training."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn

import tvm_tiny
from tvm_tiny import BudgetError
from tvm_tiny.models import EmbBERT

from .codebooks import cluster
from .export import export_onnx
from .pruning import prune_blocks
from .text_examples import INPUT_NAMES

SPARSITY = 0.75
_EMBEDDING_WIDTH = 16
_SHORTEST_WINDOW = 16
_FLASH_MARGIN = 0.99  # trained weights can need a little more code than random ones
# From the published size down: encoders, width, most tokens, and whether the convolution's output layer is clustered.
_SIZES = (
    (4, 128, 8192, False),
    (4, 128, 8192, True),
    (3, 128, 4096, True),
    (2, 128, 4096, True),
    (2, 64, 4096, True),
    (2, 64, 2048, True),
    (1, 64, 2048, True),
    (1, 64, 1024, True),
    (1, 32, 512, True),
    (1, 32, 256, True),
)


@dataclass(frozen=True)
class Budget:
    target: str
    ram: int | None  # bytes
    flash: int | None


@dataclass(frozen=True)
class Design:
    num_classes: int
    num_encoders: int
    width: int
    vocab_size: int
    window: int
    cluster_all: bool

    def __str__(self) -> str:
        encoders = f"{self.num_encoders} encoder{'s' * (self.num_encoders > 1)}"
        return f"{encoders} of width {self.width}, {self.vocab_size:,} tokens and a window of {self.window}"

    def build(self) -> EmbBERT:
        sizes = {name: value for name, value in dataclasses.asdict(self).items() if name != "cluster_all"}
        return EmbBERT(embedding_width=_EMBEDDING_WIDTH, **sizes)

    def pruned(self, model: EmbBERT) -> list[nn.Module]:
        return [encoder.get_submodule("query") for encoder in model.encoders]

    def clustered(self, model: EmbBERT) -> list[nn.Module]:
        names = ("attention_output", "conv_output") if self.cluster_all else ("attention_output",)
        return [encoder.get_submodule(name) for encoder in model.encoders for name in names]

    @property
    def least_flash(self) -> int:
        """The weights alone, which spares compiling a design that cannot fit."""
        matrix = self.width**2 * (0.3 + 0.25 + (0.25 if self.cluster_all else 1))
        encoder = matrix + self.width * (32 + 4 * 12)  # taps, and each layer's bias and scale
        tables = (self.vocab_size + 2 * self.width) * _EMBEDDING_WIDTH
        return int(self.num_encoders * encoder + tables + self.num_classes * self.width)

    @property
    def least_ram(self) -> int:
        """Two int8 tensors of activations, and the two int64 inputs."""
        return self.window * (2 * self.width + 16)


def export(model: EmbBERT, window: int, path: Path) -> None:
    inputs = tuple(torch.ones(1, window, dtype=torch.int64) for _ in INPUT_NAMES)
    export_onnx(model, inputs, path, input_names=INPUT_NAMES, output_names=["logits"])


def find_design(
    budget: Budget, num_classes: int, vocab_size: int, window: int | None, say: Callable[[str], None]
) -> Design:
    """Flash decides the layers and the vocabulary. RAM decides the window, unless that is given, and then the width."""
    designs = list(_designs(num_classes, vocab_size, window))
    if budget.ram is None and budget.flash is None:
        return designs[0]
    too_much_ram, too_much_flash, reason = set(), set(), ""
    for design in designs:
        activations, weights = (design.width, design.window), dataclasses.replace(design, window=0)
        is_hopeless = (
            activations in too_much_ram
            or weights in too_much_flash
            or design.least_ram > (budget.ram or np.inf)
            or design.least_flash > (budget.flash or np.inf)
        )
        if is_hopeless and design is not designs[-1]:  # the last is tried anyway, for the figures in the error
            continue
        say(f"Checking that the budget holds {design}.")
        try:
            flash = _untrained_flash(design, budget)
        except BudgetError as error:
            too_much_ram.add(activations)
            reason = str(error).partition(". ")[0]
            continue
        if budget.flash is None or flash <= _FLASH_MARGIN * budget.flash:
            return design
        too_much_flash.add(weights)
        reason = f"It needs about {int(flash / _FLASH_MARGIN) + 1:,} bytes of flash, and has {budget.flash:,}"
    raise BudgetError(f"Not even the smallest EmbBERT fits: {designs[-1]}. {reason}. Raise the budget.")


def _designs(num_classes: int, vocab_size: int, window: int | None) -> Iterator[Design]:
    for num_encoders, width, most_tokens, cluster_all in _SIZES:
        # A narrower model is better than one that cuts most texts short.
        shortest = _SHORTEST_WINDOW if width == _SIZES[-1][1] else 2 * _SHORTEST_WINDOW
        for each in [window] if window else [size for size in (256, 128, 64, 32, 16) if size >= shortest]:
            yield Design(num_classes, num_encoders, width, min(vocab_size, most_tokens), each, cluster_all)


def _untrained_flash(design: Design, budget: Budget) -> int:
    model = design.build()
    for parameter in model.parameters():  # the exporter would drop gains of one, and merge equal biases
        parameter.detach().add_(0.01 * torch.randn_like(parameter))
    for layer in design.pruned(model):
        prune_blocks(layer, SPARSITY, per_output=True)
    for layer in design.clustered(model):
        cluster(layer)
    ids = torch.randint(design.vocab_size, (2, design.window)).numpy()
    mask = (np.arange(design.window) < [[design.window], [1]]).astype(np.int64)
    with tempfile.TemporaryDirectory() as folder:
        export(model, design.window, path := Path(folder, "untrained.onnx"))
        samples = dict(zip(INPUT_NAMES, (ids, mask), strict=True))
        return tvm_tiny.compile(path, budget.target, calibration=samples, ram=budget.ram).report.flash_bytes
