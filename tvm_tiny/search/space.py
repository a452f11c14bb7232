"""What is searched: a space holds supernets, and a supernet holds paths, each block of which may be pruned."""

import dataclasses
import functools
import itertools
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn

from tvm_tiny import compress
from tvm_tiny.models.tinyformer import TinyFormerSupernet, lay_out
from tvm_tiny.models.tinyformer_blocks import CANDIDATES, Slot, build_block

_Pair = tuple[int, int]
_FEWEST_PRUNED_INPUTS = 8  # spares the layer that reads the image
_DEPTHWISE_SPARSITY = 2 / 3  # two rows of three; the compiler gains nothing from one


class Task(NamedTuple):
    height: int
    width: int
    channels: int
    classes: int


class Pruning(NamedTuple):
    sparsity: float
    block_size: int


DENSE = Pruning(0.0, 4)


class Choice(NamedTuple):
    """What one choice block becomes."""

    candidate: str
    pruning: Pruning

    def __str__(self) -> str:
        sparsity, block_size = self.pruning
        return f"{self.candidate}, {sparsity:.0%} in blocks of {block_size}" if sparsity else f"{self.candidate}, dense"


@dataclass(frozen=True)
class Design:
    """One supernet. Each pair has a value for each stage."""

    channels: _Pair
    embeddings: _Pair
    mobile_blocks: _Pair
    transformer_blocks: _Pair

    def slots(self, task: Task) -> list[Slot]:
        return lay_out(task.classes, task.channels, **vars(self))

    def build(self, task: Task) -> TinyFormerSupernet:
        return TinyFormerSupernet(num_classes=task.classes, image_channels=task.channels, **vars(self))

    def __str__(self) -> str:
        return ", ".join(f"{name.replace('_', ' ')} {a} and {b}" for name, (a, b) in vars(self).items())


@dataclass(frozen=True)
class Network:
    """One path through one supernet, with its sparse configuration."""

    design: Design
    choices: Mapping[str, Choice]  # by the name of the block

    @property
    def path(self) -> dict[str, str]:
        return {name: choice.candidate for name, choice in self.choices.items()}

    def parameters(self, task: Task) -> int:
        """Before pruning."""
        return sum(_parameters(slot, self.choices[slot.name].candidate) for slot in self.design.slots(task))

    def build(self, task: Task) -> nn.Module:
        return self.design.build(task).extract(self.path)

    def prune(self, model: nn.Module, progress: float = 1.0) -> None:
        for name, choice in self.choices.items():
            prune_block(model.get_submodule(name), choice.pruning, progress)

    def to_json(self) -> dict[str, Any]:
        blocks = {name: {"candidate": c.candidate, **c.pruning._asdict()} for name, c in self.choices.items()}
        return {"supernet": dataclasses.asdict(self.design), "blocks": blocks}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Network":
        return Network(
            Design(**{name: tuple(pair) for name, pair in stored["supernet"].items()}),
            {n: Choice(b["candidate"], Pruning(b["sparsity"], b["block_size"])) for n, b in stored["blocks"].items()},
        )


@dataclass(frozen=True)
class Space:
    """For each stage, the values that a design may take. The cheapest comes first."""

    channels: tuple[tuple[int, ...], tuple[int, ...]]
    embeddings: tuple[tuple[int, ...], tuple[int, ...]]
    mobile_blocks: tuple[tuple[int, ...], tuple[int, ...]] = ((1, 2), (1, 2))
    transformer_blocks: tuple[tuple[int, ...], tuple[int, ...]] = ((1,), (1, 2))
    candidates: Mapping[str, tuple[str, ...]] = field(default_factory=CANDIDATES.copy)
    prunings: tuple[Pruning, ...] = (Pruning(0.75, 4), Pruning(0.75, 2), Pruning(0.5, 4), Pruning(0.5, 2), DENSE)

    def designs(self) -> list[Design]:
        axes = self.channels, self.embeddings, self.mobile_blocks, self.transformer_blocks
        return [Design(*pairs) for pairs in itertools.product(*(itertools.product(*axis) for axis in axes))]

    def choices(self, slot: Slot) -> list[Choice]:
        prunings = (DENSE,) if slot.kind == "pooling" else self.prunings
        return [Choice(candidate, pruning) for candidate in self.candidates[slot.kind] for pruning in prunings]

    def sample(self, design: Design, task: Task, chooser: random.Random, path: Mapping[str, str] = {}) -> Network:
        """Blocks that `path` names keep their candidates."""
        choices = {}
        for slot in design.slots(task):
            allowed = [choice for choice in self.choices(slot) if path.get(slot.name) in (None, choice.candidate)]
            choices[slot.name] = chooser.choice(allowed)
        return Network(design, choices)


# From the smallest. Each has about two and a half times the parameters of the last.
SPACES = {
    "tiny": Space(((16,), (24, 32)), ((32,), (32,))),
    "small": Space(((24, 32), (48, 64)), ((32,), (32, 64)), transformer_blocks=((1,), (1,))),
    "normal": Space(((32, 40), (80, 96)), ((32,), (64,)), transformer_blocks=((1,), (1,))),
    "large": Space(((48, 64), (112, 128)), ((32, 64), (96,)), transformer_blocks=((1,), (1,))),
    "huge": Space(((64, 96), (160, 192)), ((64,), (128, 160)), transformer_blocks=((1, 2), (2,))),
}


def prune_block(block: nn.Module, pruning: Pruning, progress: float = 1.0) -> None:
    """Every output loses the same share, so a layer's cost does not depend on what it has learned."""
    if pruning.sparsity == 0:
        return
    for layer in list(block.modules()):
        if isinstance(layer, nn.Conv2d) and layer.groups > 1:
            final, block_size = _DEPTHWISE_SPARSITY, 3
            if pruning.sparsity < final:
                continue
        elif isinstance(layer, nn.Linear | nn.Conv2d) and layer.weight.shape[1] >= _FEWEST_PRUNED_INPUTS:
            final, block_size = pruning
        else:
            continue
        sparsity = compress.gradual_sparsity(progress, final=final)
        compress.prune_blocks(layer, sparsity, block_size=block_size, per_output=True)


@functools.cache
def _parameters(slot: Slot, candidate: str) -> int:
    with torch.device("meta"):
        return sum(parameter.numel() for parameter in build_block(slot, candidate).parameters())
