"""How a text classifier is trained and compressed, a step at a time.

EmbBERT learns slowly from a few thousand texts, so a linear model of token counts is fitted first, and gives the
token table its start.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .codebooks import cluster, refine_centroids
from .int8 import simulate_int8
from .pruning import gradual_sparsity, prune_blocks
from .text_design import SPARSITY, Design
from .text_examples import Examples

MIN_FREQUENCY = 3  # rarer words are split, which trains the pieces that unseen words will need
_BATCH_SIZE = 64
_USUAL_STEPS = 1100
_FEWEST_EPOCHS, _MOST_EPOCHS = 2, 60
_LEARNING_RATE = 1.5e-3
_TABLE_LEARNING_RATE = 7.5e-3  # each row is seldom updated
_WEIGHT_DECAY = 0.1
_LABEL_SMOOTHING = 0.1
_TOKEN_NOISE = 0.1  # the share of tokens replaced by random ones
# As shares of the steps.
_WARM_UNTIL, _PRUNE_UNTIL, _CLUSTER_AT, _REFINE_AT, _INT8_AT = 0.1, 0.4, 0.5, 0.8, 0.92
_PRUNE_EVERY = 16  # steps


def default_epochs(examples: int) -> int:
    return min(max(round(_USUAL_STEPS / math.ceil(examples / _BATCH_SIZE)), _FEWEST_EPOCHS), _MOST_EPOCHS)


class Training:
    """Each step's randomness comes from the seed and its number, so a resumed run repeats an unbroken one exactly."""

    def __init__(self, design: Design, examples: Examples, epochs: int, seed: int) -> None:
        self.design, self.examples, self.seed = design, examples, seed
        self.steps_per_epoch = math.ceil(len(examples.targets) / _BATCH_SIZE)
        self.steps, self.steps_done = epochs * self.steps_per_epoch, 0
        self._epoch: tuple[int, list[Tensor]] = (-1, [])
        torch.manual_seed(seed)
        self.model = design.build()
        scores = _fit_token_scores(design, examples, self._generator("teacher", 0))
        table = self.model.embedder.tokens.weight
        scores = scores @ nn.init.orthogonal_(torch.empty(design.num_classes, table.shape[1]))
        table.detach().add_(scores / scores.std().clamp(min=1e-6)).mul_(0.2)
        others = [parameter for parameter in self.model.parameters() if parameter is not table]
        groups = [
            _group([table], _TABLE_LEARNING_RATE, _WEIGHT_DECAY),
            _group([parameter for parameter in others if parameter.ndim > 1], _LEARNING_RATE, _WEIGHT_DECAY),
            _group([parameter for parameter in others if parameter.ndim <= 1], _LEARNING_RATE, 0.0),
        ]
        self.optimiser = torch.optim.AdamW(groups, fused=True)

    @property
    def phase(self) -> str:
        phases = {"int8": _INT8_AT, "refining centroids": _REFINE_AT, "2-bit": _CLUSTER_AT, "recovering": _PRUNE_UNTIL}
        return next((name for name, share in phases.items() if self.steps_done > self._step_at(share)), "pruning")

    def step(self) -> None:
        number, (epoch, index) = self.steps_done, divmod(self.steps_done, self.steps_per_epoch)
        if self._epoch[0] != epoch:
            self._epoch = epoch, self.examples.shuffled_batches(_BATCH_SIZE, self._generator("order", epoch))
        self._compress(number)
        progress = (number + 0.5) / self.steps
        for group in self.optimiser.param_groups:
            group["lr"] = group["peak"] * min(progress / _WARM_UNTIL, (1 - progress) / (1 - _WARM_UNTIL))

        rows, generator = self._epoch[1][index], self._generator("noise", number)
        ids = self.examples.ids(rows)
        is_replaced = (torch.rand(ids.shape, generator=generator) < _TOKEN_NOISE) & (ids > 0)
        ids = torch.where(is_replaced, torch.randint(1, self.design.vocab_size, ids.shape, generator=generator), ids)
        targets = functional.one_hot(self.examples.targets[rows], self.design.num_classes).float()
        targets = targets * (1 - _LABEL_SMOOTHING) + _LABEL_SMOOTHING / self.design.num_classes
        logits = self.model.train()(ids, ids > 0)
        self.optimiser.zero_grad()
        functional.cross_entropy(logits, targets).backward()
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self.optimiser.step()
        self.steps_done += 1

    @torch.no_grad()
    def accuracy(self, examples: Examples) -> float:
        self.model.eval()
        right = 0
        for rows in examples.lengths.argsort(stable=True).split(_BATCH_SIZE):
            ids = examples.ids(rows)
            right += int((self.model(ids, ids > 0).argmax(1) == examples.targets[rows]).sum())
        return right / len(examples.targets)

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps_done, "model": self.model.state_dict(), "optimiser": self.optimiser.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        """The masks, centroids and ranges must exist before their values can be loaded."""
        for number in sorted({0, *map(self._step_at, (_CLUSTER_AT, _REFINE_AT, _INT8_AT))}):
            if number < state["steps"]:
                self._compress(number)
        self.model.load_state_dict(state["model"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.steps_done = state["steps"]

    def _compress(self, number: int) -> None:
        last = self._step_at(_PRUNE_UNTIL)
        if number == last or (number < last and number % _PRUNE_EVERY == 0):
            sparsity = gradual_sparsity((number + 1) / (last + 1), final=SPARSITY)
            for layer in self.design.pruned(self.model):
                prune_blocks(layer, sparsity, per_output=True)
        if number == self._step_at(_CLUSTER_AT):
            for layer in self.design.clustered(self.model):
                cluster(layer)
            centroids = [parameter for parameter in self.model.parameters() if not parameter.requires_grad]
            self.optimiser.add_param_group(_group(centroids, _LEARNING_RATE / 4, 0.0))
        if number == self._step_at(_REFINE_AT):
            refine_centroids(self.model)
        if number == self._step_at(_INT8_AT):
            ids = self.examples.ids(spread_rows(self.examples, _BATCH_SIZE))
            simulate_int8(self.model, (ids, ids > 0))

    def _step_at(self, share: float) -> int:
        return int(share * self.steps)

    def _generator(self, purpose: str, number: int) -> torch.Generator:
        entropy = np.random.SeedSequence([self.seed, number, *purpose.encode()])
        return torch.Generator().manual_seed(int(entropy.generate_state(1)[0]))


def spread_rows(examples: Examples, count: int) -> Tensor:
    """From the shortest text to the longest."""
    order = examples.lengths.argsort(stable=True)
    return order[torch.linspace(0, len(order) - 1, min(count, len(order)), dtype=torch.float64).round().long()]


def _group(parameters: list[Any], peak: float, weight_decay: float) -> dict[str, Any]:
    return {"params": parameters, "peak": peak, "weight_decay": weight_decay}


def _count_logits(scores: Tensor, ids: Tensor) -> Tensor:
    """`scores` is [tokens, classes], with zeros for padding."""
    total = functional.embedding(ids, scores, padding_idx=0).sum(1)
    return total / (ids > 0).sum(1, keepdim=True).clamp(min=1).sqrt()


def _fit_token_scores(design: Design, examples: Examples, generator: torch.Generator) -> Tensor:
    scores = torch.zeros(design.vocab_size, design.num_classes, requires_grad=True)
    optimiser = torch.optim.Adagrad([scores], 1.0, initial_accumulator_value=1e-5)
    for _ in range(8):
        for rows in examples.shuffled_batches(4 * _BATCH_SIZE, generator):
            ids = examples.ids(rows)
            kept = ids * (torch.rand(ids.shape, generator=generator) > 0.2)
            optimiser.zero_grad()
            functional.cross_entropy(_count_logits(scores, kept), examples.targets[rows]).backward()
            optimiser.step()
    return scores.detach()
