"""Labelled texts as token ids, and in batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from tokenizers import CompiledTokenizer
from torch import Tensor

from .labelled_text import LabelledText
from .tokenizer import words_of

INPUT_NAMES = ("input_ids", "attention_mask")
_VALIDATION_SHARE = 0.1
_MOST_VALIDATION = 1000  # texts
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

    def as_samples(self, rows: Tensor, window: int) -> dict[str, np.ndarray]:
        """The compiled model's inputs."""
        ids = self.ids(rows).numpy()
        ids = np.pad(ids, [(0, 0), (0, window - ids.shape[1])])
        return dict(zip(INPUT_NAMES, (ids, (ids > 0).astype(np.int64)), strict=True))


def encode(data: LabelledText, tokenizer: CompiledTokenizer, labels: Sequence[str], window: int) -> Examples:
    tokens = [tokenizer.encode(text).ids for text in data.texts]
    lengths = [min(len(ids), window) for ids in tokens]
    input_ids = np.zeros((len(tokens), max(*lengths, 1)), np.int32)
    for row, ids in zip(input_ids, tokens, strict=True):
        row[: len(ids)] = ids[:window]
    numbers = {label: number for number, label in enumerate(labels)}
    targets = torch.tensor([numbers[label] for label in data.labels])
    return Examples(torch.from_numpy(input_ids), torch.tensor(lengths), targets, sum(len(t) > window for t in tokens))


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
