"""Labelled texts as token ids, and in batches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .labelled_text import LabelledText
from .tokenizer import words_of

INPUT_NAMES = ("input_ids", "attention_mask")
_VALIDATION_SHARE = 0.1
_MOST_VALIDATION = 1000  # texts
_ALTERED_SHARE = 0.2  # of the tokens
_SCORED_TOGETHER = 64  # texts
_LENGTH_JITTER = 4  # tokens, so that batches differ between epochs


class Examples(NamedTuple):
    input_ids: Tensor  # int32 [texts, the longest], padded with 0
    lengths: Tensor
    targets: Tensor
    truncated: int  # how many texts were longer than the window

    def ids(self, rows: Tensor) -> Tensor:
        """Padded only as far as the longest of these rows."""
        return self.input_ids[rows, : max(int(self.lengths[rows].max()), 1)].long()

    def shuffled_batches(self, size: int, generator: torch.Generator) -> list[Tensor]:
        """The rows of one epoch. A batch holds texts of similar length, so little time goes on padding."""
        jitter = _LENGTH_JITTER * torch.rand(len(self.lengths), generator=generator)
        batches = (self.lengths + jitter).argsort(stable=True).split(size)
        return [batches[index] for index in torch.randperm(len(batches), generator=generator)]

    @torch.no_grad()
    def accuracy(self, classify: Callable[[Tensor], Tensor]) -> float:
        batches = self.lengths.argsort(stable=True).split(_SCORED_TOGETHER)
        right = sum(int((classify(self.ids(rows)).argmax(1) == self.targets[rows]).sum()) for rows in batches)
        return right / len(self.targets)

    def as_samples(self, rows: Tensor, window: int) -> dict[str, np.ndarray]:
        """The compiled model's inputs."""
        ids = self.ids(rows).numpy()
        ids = np.pad(ids, [(0, 0), (0, window - ids.shape[1])])
        return dict(zip(INPUT_NAMES, (ids, (ids > 0).astype(np.int64)), strict=True))


def encode(data: LabelledText, tokenizer: Any, labels: Sequence[str], window: int) -> Examples:
    tokens = [tokenizer.encode(text).ids for text in data.texts]
    lengths = [min(len(ids), window) for ids in tokens]
    input_ids = np.zeros((len(tokens), max(*lengths, 1)), np.int32)
    for row, ids in zip(input_ids, tokens, strict=True):
        row[: len(ids)] = ids[:window]
    numbers = {label: number for number, label in enumerate(labels)}
    targets = torch.tensor([numbers[label] for label in data.labels])
    return Examples(torch.from_numpy(input_ids), torch.tensor(lengths), targets, sum(len(t) > window for t in tokens))


def spread_rows(examples: Examples, count: int) -> Tensor:
    """From the shortest text to the longest."""
    order = examples.lengths.argsort(stable=True)
    return order[torch.linspace(0, len(order) - 1, min(count, len(order)), dtype=torch.float64).round().long()]


def replace_tokens(ids: Tensor, share: float, vocab_size: int, generator: torch.Generator) -> Tensor:
    """By random ones, as the pieces of unseen words will seem to be."""
    is_replaced = (torch.rand(ids.shape, generator=generator) < share) & (ids > 0)
    return torch.where(is_replaced, torch.randint(1, vocab_size, ids.shape, generator=generator), ids)


def alter(ids: Tensor, vocab_size: int, generator: torch.Generator) -> Tensor:
    """New texts, whose labels are unknown: half take a stretch of their neighbour, and all some random tokens."""
    lengths, other = (ids > 0).sum(1, keepdim=True), ids.roll(1, 0)
    start, end = (torch.rand(len(ids), 2, generator=generator) * (lengths + 1)).long().sort(1).values.split(1, 1)
    is_spliced, position = torch.rand(len(ids), 1, generator=generator) < 0.5, torch.arange(ids.shape[1])
    ids = torch.where(is_spliced & (start <= position) & (position < end) & (other > 0), other, ids)
    return replace_tokens(ids, _ALTERED_SHARE, vocab_size, generator)


def hold_out(data: LabelledText, seed: int) -> tuple[LabelledText, LabelledText]:
    """Training and validation parts, with each label in proportion. Copies of a text stay together."""
    keys = [" ".join(words_of(text)) for text in data.texts]
    keys_of: dict[str, list[str]] = {}
    for key, label in dict(zip(keys, data.labels, strict=True)).items():
        keys_of.setdefault(label, []).append(key)
    share, random = min(_VALIDATION_SHARE, _MOST_VALIDATION / len(keys)), np.random.default_rng(seed)
    held = {
        each[index]
        for each in keys_of.values()
        for index in random.permutation(len(each))[: round(share * len(each))].tolist()
    }
    parts = LabelledText([], []), LabelledText([], [])
    for key, text, label in zip(keys, *data, strict=True):
        parts[key in held].texts.append(text)
        parts[key in held].labels.append(label)
    return parts
