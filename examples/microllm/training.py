"""What training the parent and compressing it share: batches, optimisers and the score."""

import math

import numpy as np
import torch
from stories import CONTEXT, UNSCORED, windows
from torch import Tensor, nn
from torch.nn import functional

from tvm_tiny.compress.muon import Muon
from tvm_tiny.compress.precision import fast_products
from tvm_tiny.models import GPT

_SCORED_AT_ONCE = 2**21  # logits
_CENTROID_PACE = 0.2  # of the rate, since a centroid moves many weights at once


def random_windows(ids: Tensor, count: int) -> Tensor:
    """[count, CONTEXT + 1]: the inputs and, one place on, the targets."""
    return ids[torch.randint(len(ids) - CONTEXT, (count, 1)) + torch.arange(CONTEXT + 1)]


@torch.no_grad()
def perplexity(model: GPT, ids: np.ndarray, is_rough: bool = True) -> float:
    """A rough score may use bfloat16."""
    was_training, loss = model.training, 0.0
    model.eval()
    batch = max(_SCORED_AT_ONCE // (CONTEXT * model.tokens.num_embeddings), 1)
    for inputs, targets in zip(*(torch.from_numpy(each).split(batch) for each in windows(ids)), strict=True):
        with fast_products(is_rough):
            logits = model(inputs).flatten(0, 1)
        loss += float(
            functional.cross_entropy(logits.float(), targets.flatten(), ignore_index=UNSCORED, reduction="sum")
        )
    model.train(was_training)
    return math.exp(loss / (len(ids) - 1))


class Optimiser:
    """Muon for the layers' matrices, if asked, and Adam for the rest. Adam's matrices decay at a fifth of the pace."""

    def __init__(self, model: GPT, weight_decay: float, uses_muon: bool = True) -> None:
        matrices = [parameter for parameter in model.layers.parameters() if parameter.ndim == 2 and uses_muon]
        rest = [parameter for parameter in model.parameters() if all(parameter is not each for each in matrices)]
        groups = [
            {"params": [each for each in rest if each.ndim == 2], "weight_decay": weight_decay / 5},
            {"params": [each for each in rest if each.ndim == 1], "weight_decay": 0.0},
            {"params": [each for each in rest if each.ndim == 3], "weight_decay": 0.0, "pace": _CENTROID_PACE},
        ]
        self._model = model
        self._parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=True)]
        if matrices:
            self._parts.append(Muon(matrices, weight_decay=weight_decay))

    def step(self, loss: Tensor, rate: float) -> None:
        self._model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self._model.parameters(), 1.0)
        for part in self._parts:
            for group in part.param_groups:
                group["lr"] = rate * group.get("pace", 1)
            part.step()
