"""Progressive pruning of heads and neurons, then three phases of 2-bit training."""

import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from teaching import Lessons
from torch import nn
from torch.nn.utils import parametrize
from training import Optimiser

from tvm_tiny import compress
from tvm_tiny.compress.layers import latent_weight
from tvm_tiny.models import GPT

_FIRST_SPARSITY = 0.1
_WARM_UP = 0.02  # of a phase's steps


@dataclass(frozen=True)
class Recipe:
    head_sparsity: float
    neuron_sparsity: float
    prunings: int
    pruning_steps: int
    float_steps: int
    quantised_steps: int
    refining_steps: int
    batch: int  # windows
    rate: float
    refining_rate: float
    pull: float  # towards each weight's rounded value, as a multiple of the rate, at the end of refining
    weight_decay: float
    uses_muon: bool


def compress_model(parent: GPT, lessons: Lessons, recipe: Recipe, score: Callable[[GPT], float] | None = None) -> GPT:
    """Returns the student. `score` is printed after each phase, and decides nothing."""
    student = copy.deepcopy(parent).train()

    def train(name: str, steps: int, first_rate: float, last_rate: float, pull: float = 0) -> Iterator[int]:
        """Yields how many steps are done, after each. The rate falls in a straight line. A pull replaces decay."""
        optimiser = Optimiser(student, 0 if pull else recipe.weight_decay, recipe.uses_muon)
        for step in range(steps):
            with parametrize.cached():
                loss = lessons.loss(student, recipe.batch)
            rate = (first_rate + (last_rate - first_rate) * step / steps) * min((step + 1) / (_WARM_UP * steps), 1)
            optimiser.step(loss, rate)
            if pull:
                _settle(student, rate * pull * (step / steps) ** 2)
            yield step + 1
        scored = f", validation perplexity {score(student):.3f}" if score else ""
        print(f"{name}: {steps} steps, {time.process_time():.0f} CPU seconds so far{scored}", flush=True)

    _prune(student, recipe, train("pruning", recipe.pruning_steps, recipe.rate, recipe.rate))
    list(train("recovery in float", recipe.float_steps, recipe.rate, recipe.rate))
    _quantise(student)
    list(train("2-bit training", recipe.quantised_steps, recipe.rate, recipe.rate / 10))
    compress.refine_centroids(student)
    list(train("refining the centroids", recipe.refining_steps, recipe.refining_rate, 0, recipe.pull))
    return compress.finalise(student).eval()


def _prune(student: GPT, recipe: Recipe, steps: Iterator[int]) -> None:
    targets: dict[compress.PrunableHeads | compress.PrunableNeurons, float] = {}
    for layer in student.layers.children():
        part, head_width = dict(layer.named_children()), layer.head_width
        assert isinstance(head_width, int)
        count = layer.get_parameter("attention_output.weight").shape[1] // head_width
        heads = compress.PrunableHeads(part["query_key_value"], part["attention_output"], count=count, stacked=True)
        neurons = compress.PrunableNeurons(part["expand"], part["contract"])
        targets |= {heads: recipe.head_sparsity, neurons: recipe.neuron_sparsity}
    for done in steps:
        if done * recipe.prunings % recipe.pruning_steps < recipe.prunings:
            for units, final in targets.items():
                initial = min(_FIRST_SPARSITY, final)
                units.prune(compress.gradual_sparsity(done / recipe.pruning_steps, initial=initial, final=final))
    for units in targets:
        units.remove()


@torch.no_grad()
def centre_tokens(model: GPT) -> None:
    """Moves the tokens' mean row to the positions. It only shifted all logits alike, at a cost in precision."""
    shared = model.tokens.weight.mean(0)
    model.tokens.weight -= shared
    model.positions.weight += shared


@torch.no_grad()
def _settle(student: GPT, share: float) -> None:
    """Straight-through training leaves a quarter of the weights flipping at a border. This makes them choose."""
    for layer in student.modules():
        if isinstance(layer, nn.Linear | nn.Embedding):
            latent_weight(layer).lerp_(layer.weight, share)


def _quantise(student: GPT) -> None:
    centre_tokens(student)
    for table in (student.tokens, student.positions):
        compress.quantise_int4(table)
    for layer in list(student.layers.modules()):
        if isinstance(layer, nn.Linear):
            compress.cluster(layer, group_size=None, symmetric=True)
