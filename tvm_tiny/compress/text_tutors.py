"""Small convolutional classifiers that teach an EmbBERT.

They learn from a few thousand texts far sooner than EmbBERT does, and are cheap enough to label every altered text
that it trains on. They read EmbBERT's tokens, so what they know of each token also gives its table a start.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from .distillation import distillation_loss
from .precision import fast_products
from .text_examples import Examples

VECTOR_WIDTH = 96
_COUNT = 3
_FILTERS = 192  # each reads three tokens
_BATCH_SIZE = 64
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 6, 100, 2400
_LEARNING_RATE = 3e-3
_TABLE_LEARNING_RATE, _TAUGHT_TABLE_LEARNING_RATE = 0.1, 0.04
_TOKEN_DROPOUT, _CHANNEL_DROPOUT, _FILTER_DROPOUT = 0.1, 0.2, 0.3


class Lessons(NamedTuple):
    """What a pretrained teacher passes on."""

    vectors: Tensor  # [tokens, VECTOR_WIDTH], of unit variance
    texts: Examples | None  # altered texts, with its logits as their targets


class Tutors(nn.Module):
    def __init__(self, vocab_size: int, num_classes: int) -> None:
        super().__init__()
        self.members = nn.ModuleList(_Tutor(vocab_size, num_classes) for _ in range(_COUNT))
        self.eval()

    def _each(self) -> list["_Tutor"]:
        return [member for member in self.members if isinstance(member, _Tutor)]

    @torch.no_grad()
    def forward(self, ids: Tensor) -> Tensor:
        return torch.stack([member(ids) for member in self.members]).mean(0)

    def fit(self, examples: Examples, lessons: Lessons | None) -> None:
        """Draws on torch's global random numbers."""
        for member in self._each():
            member.fit(examples, lessons)

    @torch.no_grad()
    def token_table(self, width: int) -> Tensor:
        """[tokens, width], of unit variance: the principal components of each token's effect on the filters."""
        effects = []
        for member in self._each():
            weights = member.filters.weight * member.classifier.weight.norm(dim=0)[:, None]
            effects.append(member.tokens.weight @ weights.reshape(-1, VECTOR_WIDTH).T)
        return principal_components(torch.cat(effects, 1), width)


def principal_components(rows: Tensor, count: int) -> Tensor:
    """[rows, count], of unit variance as a whole. Columns are zero where `rows` has too few."""
    rows = rows - rows.mean(0)
    components = rows @ torch.linalg.eigh(rows.T @ rows).eigenvectors.flip(1)[:, :count]
    return functional.pad(components / components.std().clamp(min=1e-12), (0, count - components.shape[1]))


class _Tutor(nn.Module):
    def __init__(self, vocab_size: int, num_classes: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(vocab_size, VECTOR_WIDTH, sparse=True)
        self.filters = nn.Linear(3 * VECTOR_WIDTH, _FILTERS)
        self.classifier = nn.Linear(_FILTERS, num_classes)
        nn.init.normal_(self.tokens.weight, std=0.1)

    def forward(self, ids: Tensor) -> Tensor:
        is_token = (ids > 0)[..., None]
        x = self.tokens(ids) * is_token
        if self.training:
            x = x * (torch.rand(*ids.shape, 1) > _TOKEN_DROPOUT)
            x = x * functional.dropout(torch.ones(len(ids), 1, VECTOR_WIDTH), _CHANNEL_DROPOUT)
        x = functional.pad(x, (0, 0, 1, 1))
        with fast_products():
            found = self.filters(torch.cat([x[:, :-2], x[:, 1:-1], x[:, 2:]], 2))
        strongest = (found * is_token).max(1).values.float().relu()
        return self.classifier(functional.dropout(strongest, _FILTER_DROPOUT, self.training))

    def fit(self, examples: Examples, lessons: Lessons | None) -> None:
        if lessons is not None:
            self.tokens.weight.detach().add_(lessons.vectors, alpha=0.5)
        altered = lessons.texts if lessons else None
        steps = min(max(_EPOCHS * math.ceil(len(examples.targets) / _BATCH_SIZE), _FEWEST_STEPS), _MOST_STEPS)
        layers = [*self.filters.parameters(), *self.classifier.parameters()]
        optimiser = torch.optim.AdamW(layers, weight_decay=0.05, fused=True)
        table_optimiser = torch.optim.Adagrad(
            self.tokens.parameters(), _TAUGHT_TABLE_LEARNING_RATE if lessons else _TABLE_LEARNING_RATE
        )
        labelled, taught = _batches(examples), _batches(altered) if altered else None
        self.train()
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
            self.zero_grad()
            ids, targets = next(labelled)
            functional.cross_entropy(self(ids), targets).backward()
            if taught:
                ids, logits = next(taught)
                distillation_loss(self(ids), logits, logits.argmax(1), alpha=1).backward()
            optimiser.step()
            with torch.sparse.check_sparse_tensor_invariants(enable=False):  # unless told, it warns that it does not
                table_optimiser.step()
        self.eval().zero_grad()


def _batches(examples: Examples) -> Iterator[tuple[Tensor, Tensor]]:
    while True:
        for rows in examples.shuffled_batches(_BATCH_SIZE, torch.default_generator):
            yield examples.ids(rows), examples.targets[rows]
