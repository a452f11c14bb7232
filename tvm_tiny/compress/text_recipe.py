"""How a text classifier is trained and compressed, a step at a time.

Half of each batch is altered, and has only the tutors' opinion as its label.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .codebooks import cluster, refine_centroids
from .distillation import distillation_loss
from .int8 import simulate_int8
from .precision import fast_products
from .pruning import gradual_sparsity, prune_blocks
from .text_design import SPARSITY, Design
from .text_examples import Examples, alter, replace_tokens, spread_rows
from .text_tutors import Tutors

MIN_FREQUENCY = 4  # rarer words are split, which trains the pieces that unseen words will need
_BATCH_SIZE = 64
_USUAL_STEPS = {1: 1100, 2: 1600}  # by the checkpoint's version
_FEWEST_EPOCHS, _MOST_EPOCHS = 2, 60
_LEARNING_RATE = 1.5e-3
_TABLE_LEARNING_RATE = 7.5e-3  # each row is seldom updated
_WEIGHT_DECAY = 0.1
_TABLE_SCALE = 0.2
_TEMPERATURE = 2.0
_ALTERED_TEXTS = 0.5
_LABEL_SMOOTHING = _TOKEN_NOISE = 0.1  # without tutors
# As shares of the steps.
_WARM_UNTIL, _PRUNE_UNTIL, _CLUSTER_AT, _REFINE_AT, _INT8_AT = 0.1, 0.4, 0.5, 0.8, 0.92
_PRUNE_EVERY = 16  # steps


def default_epochs(examples: int, version: int) -> int:
    epochs = round(_USUAL_STEPS[version] / math.ceil(examples / _BATCH_SIZE))
    return min(max(epochs, _FEWEST_EPOCHS), _MOST_EPOCHS)


class Training:
    """Each step's randomness comes from the seed and its number, so a resumed run repeats an unbroken one exactly."""

    def __init__(self, design: Design, examples: Examples, tutors: Tutors | None, epochs: int, seed: int) -> None:
        """A run resumed from a checkpoint of version 1 has no tutors, and ends as it began: on labels alone."""
        self.design, self.examples, self.tutors, self.seed = design, examples, tutors, seed
        self.steps_per_epoch = math.ceil(len(examples.targets) / _BATCH_SIZE)
        self.steps, self.steps_done = epochs * self.steps_per_epoch, 0
        self._epoch: tuple[int, list[Tensor]] = (-1, [])
        torch.manual_seed(seed)
        self.model = design.build()
        table = self.model.embedder.tokens.weight
        if tutors is not None:
            table.detach().mul_(0.2).add_(tutors.token_table(table.shape[1]), alpha=_TABLE_SCALE)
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
        ids, labels = self.examples.ids(rows), functional.one_hot(self.examples.targets[rows], self.design.num_classes)
        self.model.train()
        self.optimiser.zero_grad()
        self._loss(ids, labels.float(), generator).backward()
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self.optimiser.step()
        self.steps_done += 1

    def accuracy(self, examples: Examples) -> float:
        return examples.accuracy(lambda ids: self.model.eval()(ids, ids > 0))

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

    def _loss(self, ids: Tensor, labels: Tensor, generator: torch.Generator) -> Tensor:
        vocab_size = self.design.vocab_size
        if self.tutors is None:
            ids = replace_tokens(ids, _TOKEN_NOISE, vocab_size, generator)
            smoothed = labels * (1 - _LABEL_SMOOTHING) + _LABEL_SMOOTHING / self.design.num_classes
            return functional.cross_entropy(self.model(ids, ids > 0), smoothed)
        is_altered = torch.rand(len(ids), 1, generator=generator) < _ALTERED_TEXTS
        ids = torch.where(is_altered, alter(ids, vocab_size, generator), ids)
        taught = self.tutors(ids)
        with fast_products(self.steps_done < self._step_at(_INT8_AT)):  # bfloat16 would blur the steps of int8
            logits = self.model(ids, ids > 0)
        targets = torch.where(is_altered, taught.softmax(1), labels)
        return distillation_loss(logits.float(), taught, targets, temperature=_TEMPERATURE)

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


def _group(parameters: list[Any], peak: float, weight_decay: float) -> dict[str, Any]:
    return {"params": parameters, "peak": peak, "weight_decay": weight_decay}
