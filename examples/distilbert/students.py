"""How each student is made from the teacher: prune, refit a layer at a time, and then distil the whole."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from refitting import Hidden, no_padding, pass_through, refit
from torch import Tensor, nn

from tvm_tiny import compress
from tvm_tiny.compress.bert import Bert, BertLayer
from tvm_tiny.compress.checkpoint import Checkpoint
from tvm_tiny.compress.precision import fast_products


@dataclass(frozen=True)
class Design:
    """The shares to prune, from the first layer to the last. The early layers are the hardest to spare."""

    blocks: tuple[float, ...] = (0.0,)
    heads: tuple[float, ...] = (0.0,)
    neurons: tuple[float, ...] = (0.0,)


DESIGNS = {
    "sparse": Design(blocks=(0, 0, 0.42, 0.45, 0.55, 0.75)),
    "narrow": Design(heads=(0, 0, 1 / 12, 2 / 12, 3 / 12, 3 / 12), neurons=(0, 0, 0.25, 0.375, 0.625, 0.90625)),
}

_TABLE_GROUP = 128
_RANKING_STAGES, _RANKING_BATCHES = 4, 6
_REFITTING_BATCHES = 48
_LEARNING_RATE = 2e-5
_WARM_UP = 0.1
_HIDDEN_LOSS_WEIGHT = 5.0
_SAVING_SECONDS = 120


class Apprenticeship:
    """The making of one student. It is saved as it goes, and a run that resumes ends with the same weights."""

    def __init__(self, teacher: Bert, design: Design, batches: Sequence[Tensor], checkpoint: Checkpoint) -> None:
        self.teacher, self.batches, self.checkpoint = teacher.requires_grad_(False), batches, checkpoint
        depths = np.linspace(0, 1, len(teacher.layers))
        self.blocks, self.heads, self.neurons = (
            np.interp(depths, np.linspace(0, 1, len(shares)), shares).round(6).tolist()
            for shares in (design.blocks, design.heads, design.neurons)
        )
        self.first_pruned = int(np.flatnonzero(np.add(self.blocks, np.add(self.heads, self.neurons)))[0])
        self.progress = checkpoint.load() or {"refitted": None, "steps": 0, "optimiser": None}
        self.student = copy.deepcopy(teacher)
        width = teacher.tokens.embedding_dim
        compress.quantise_int4(self.student.tokens, group_size=None if width % _TABLE_GROUP else _TABLE_GROUP)
        self.student.tokens = compress.finalise(self.student.tokens).requires_grad_(False)
        self.taught = self.student.layers[self.first_pruned :].requires_grad_(True)
        if "weights" in self.progress:
            self._restore(self.progress.pop("weights"))

    def prune_and_refit(self) -> None:
        if self.progress["refitted"] is None:
            self._remove_units()
            self._save(refitted=self.first_pruned)
        if self.progress["refitted"] == len(self.teacher.layers):
            return
        with torch.no_grad():
            states = [Hidden(self.student.embed(x), self.teacher.embed(x)) for x in self.batches[:_REFITTING_BATCHES]]
        for index, (layer, original) in enumerate(zip(_layers(self.student), _layers(self.teacher), strict=True)):
            if index == self.progress["refitted"]:
                refit(layer, original, states, self.blocks[index])
                self._save(refitted=index + 1)
            states = pass_through(layer, original, states)
            error = sum(_hidden_loss(*pair).item() for pair in states) / len(states)
            print(f"Layer {index + 1} of {len(self.blocks)}: relative error {error**0.5:.3f}", flush=True)

    def distil(self, steps: int) -> None:
        """The paper's loss, with the teacher's probabilities as the labels, and a loss on each layer's states."""
        optimiser = torch.optim.Adam(self.taught.parameters(), betas=(0.9, 0.98), fused=True)
        if self.progress["optimiser"]:
            optimiser.load_state_dict(self.progress["optimiser"])
        saved_at, losses = time.monotonic(), []
        for step in range(self.progress["steps"], steps):
            rise, fall = (step + 1) / (_WARM_UP * steps), (steps - step) / ((1 - _WARM_UP) * steps)
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(rise, fall, 1)
            optimiser.zero_grad()
            output_loss, hidden_loss = self._losses(self.batches[(_REFITTING_BATCHES + step) % len(self.batches)])
            (output_loss + _HIDDEN_LOSS_WEIGHT * hidden_loss).backward()
            nn.utils.clip_grad_norm_(self.taught.parameters(), 1.0)
            optimiser.step()
            losses.append([output_loss.item(), hidden_loss.item()])
            if step + 1 == steps:
                self._save(steps=steps, optimiser=None)
            elif time.monotonic() - saved_at > _SAVING_SECONDS:
                self._save(steps=step + 1, optimiser=optimiser.state_dict())
                saved_at = time.monotonic()
            if (step + 1) % 20 == 0 or step + 1 == steps:
                output, hidden = np.mean(losses[-20:], 0)
                print(f"Step {step + 1} of {steps}: loss {output:.4f} on logits, {hidden:.4f} on states", flush=True)

    def _remove_units(self) -> None:
        if not any(self.heads + self.neurons):
            return
        layers = [(_layers(self.student)[index], index) for index in range(self.first_pruned, len(self.blocks))]
        heads = {
            index: compress.PrunableHeads([x.query, x.key, x.value], x.attention_output, count=x.heads)
            for x, index in layers
        }
        neurons = {index: compress.PrunableNeurons(x.expand, x.contract) for x, index in layers}
        for stage in range(1, _RANKING_STAGES + 1):
            for batch in range(_RANKING_BATCHES):
                output_loss, hidden_loss = self._losses(
                    self.batches[-(stage * _RANKING_BATCHES + batch) % len(self.batches)]
                )
                (output_loss + _HIDDEN_LOSS_WEIGHT * hidden_loss).backward()
            for _, index in layers:
                heads[index].prune(compress.gradual_sparsity(stage / _RANKING_STAGES, final=self.heads[index]))
                neurons[index].prune(compress.gradual_sparsity(stage / _RANKING_STAGES, final=self.neurons[index]))
            print(f"Ranked heads and neurons, stage {stage} of {_RANKING_STAGES}", flush=True)
        for layer, index in layers:
            layer.heads = heads[index].remove()
            neurons[index].remove()

    def _losses(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        mask, hidden_losses = no_padding(ids), []
        with fast_products():
            ours, theirs = self.student.embed(ids), self.teacher.embed(ids)
            for layer, original in zip(self.student.layers, self.teacher.layers, strict=True):
                ours, theirs = layer(ours, mask), original(theirs, mask)
                hidden_losses.append(_hidden_loss(ours, theirs))
        # Of the last layer only the first token is read.
        hidden_losses[-1] = _hidden_loss(ours[:, 0], theirs[:, 0])
        logits, teacher_logits = self.student.classify(ours), self.teacher.classify(theirs)
        output_loss = compress.distillation_loss(logits, teacher_logits, teacher_logits.softmax(1))
        return output_loss, torch.stack(hidden_losses[self.first_pruned :]).mean()

    def _save(self, **progress: object) -> None:
        self.progress |= progress
        self.checkpoint.save(self.progress | {"weights": self.taught.state_dict()})

    def _restore(self, weights: dict[str, Tensor]) -> None:
        for index in range(self.first_pruned, self.progress["refitted"]):
            for linear in _linears(_layers(self.student)[index]) if self.blocks[index] else ():
                compress.prune_blocks(linear, 0)  # gives it a mask to load
        head_width = self.teacher.tokens.embedding_dim // _layers(self.teacher)[0].heads
        for name, tensor in self.taught.state_dict(keep_vars=True).items():
            tensor.data = weights[name]  # which is smaller where units were removed
        for layer in _layers(self.student)[self.first_pruned :]:
            layer.heads = len(layer.query.bias) // head_width


@torch.no_grad()
def logits_of(model: Bert, batches: Sequence[Tensor]) -> Tensor:
    with fast_products():
        features = [model.features(ids, no_padding(ids))[:, :1] for ids in batches]
    return model.classify(torch.cat(features))


def _hidden_loss(ours: Tensor, theirs: Tensor) -> Tensor:
    return (ours - theirs).square().mean() / theirs.square().mean()


def _layers(model: Bert) -> list[BertLayer]:
    return [layer for layer in model.layers if isinstance(layer, BertLayer)]


def _linears(layer: BertLayer) -> list[nn.Linear]:
    return [module for module in layer.children() if isinstance(module, nn.Linear)]
