"""The one recipe by which supernets, candidates and the winner are trained, and how they are scored."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tvm_tiny import compress
from tvm_tiny.compress.muon import Muon
from tvm_tiny.compress.precision import fast_products

from .images import Images

_BATCH = 64
_FEWEST_STEPS = 8  # in an epoch: few images get smaller batches
_RATE, _WEIGHT_DECAY, _LABEL_SMOOTHING = 8e-3, 0.1, 0.1
_WARM_UP, _DECAY_FROM = 0.04, 0.3  # shares of the steps
_PRUNE_FROM, _PRUNE_UNTIL, _PRUNINGS = 0.1, 0.6, 20
_SHIFT, _CUT_OUT, _COLOUR = 0.1, 0.35, 0.2  # the first two are shares of a side
_STRONG_FROM_EPOCHS = 15  # shorter runs do not overfit, so cutting and colour only slow them
_CALIBRATION_IMAGES = 256


@dataclass(frozen=True)
class Data:
    training: Images
    validation: Images
    flip: bool
    device: torch.device

    @property
    def calibration(self) -> np.ndarray:
        """Training images, as the model takes them."""
        pixels = self.training.pixels
        chosen = np.random.default_rng(0).permutation(len(pixels))[:_CALIBRATION_IMAGES]
        return as_input(pixels[chosen])


def as_input(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(np.float32) / 255


class Training:
    """Muon for the matrices and AdamW for the rest, under a rate that rises, holds, and falls to nothing.

    Args:
        forward: Gives the logits, if calling the model does not.
        prune: Called with the progress of gradual pruning, from 0 to 1.
    """

    def __init__(
        self,
        model: nn.Module,
        data: Data,
        *,
        epochs: int,
        seed: int,
        forward: Callable[[Tensor], Tensor] | None = None,
        prune: Callable[[float], None] = lambda _progress: None,
    ) -> None:
        self.model, self.data, self.epochs, self.seed, self.prune = model, data, epochs, seed, prune
        self.forward, self.epoch = forward or model, 0
        model.to(data.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        prune(0.0)
        matrices = [p for p in model.parameters() if _is_matrix(p)]
        others = [p for p in model.parameters() if not _is_matrix(p)]
        self.optimisers = (
            Muon(matrices, weight_decay=_WEIGHT_DECAY),
            torch.optim.AdamW(others, _RATE, (0.9, 0.99), weight_decay=0.01, fused=True),
        )

    def run(self) -> Iterator[float]:
        """Yields the mean loss of each remaining epoch."""
        pixels, labels = (torch.from_numpy(array) for array in (self.data.training.pixels, self.data.training.labels))
        steps = max(len(pixels) // _BATCH, min(_FEWEST_STEPS, len(pixels) // 2), 1)
        total = steps * self.epochs
        prunings = {
            int(total * (_PRUNE_FROM + (_PRUNE_UNTIL - _PRUNE_FROM) * i / _PRUNINGS)): i / _PRUNINGS
            for i in range(_PRUNINGS + 1)
        }
        while self.epoch < self.epochs:
            generator = torch.Generator().manual_seed(self.seed * 100_003 + self.epoch)
            # Batches of one size keep the CPU's convolution plans.
            order = torch.randperm(len(pixels), generator=generator)[: len(pixels) // steps * steps].view(steps, -1)
            self.model.train()
            losses = []
            for step, batch in enumerate(order, self.epoch * steps):
                if step in prunings:
                    self.prune(prunings[step])
                images = self._augment(pixels[batch].to(self.data.device), generator)
                losses.append(self._step(images, labels[batch].to(self.data.device), (step + 0.5) / total))
            self.epoch += 1
            yield float(torch.stack(losses).mean())

    def state_dict(self) -> dict[str, Any]:
        optimisers = [optimiser.state_dict() for optimiser in self.optimisers]
        return {"epoch": self.epoch, "model": self.model.state_dict(), "optimisers": optimisers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.epoch = state["epoch"]
        self.model.load_state_dict(state["model"])
        for optimiser, stored in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(stored)

    def _step(self, images: Tensor, labels: Tensor, progress: float) -> Tensor:
        with fast_products(device=self.data.device):
            logits = self.forward(images)
        loss = functional.cross_entropy(logits.float(), labels, label_smoothing=_LABEL_SMOOTHING)
        self.model.zero_grad()
        loss.backward()
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = _RATE * min(progress / _WARM_UP, 1, (1 - progress) / (1 - _DECAY_FROM))
            optimiser.step()
        return loss.detach()

    def _augment(self, pixels: Tensor, generator: torch.Generator) -> Tensor:
        """Shifts with reflection and flips; in a long run, also changes contrast and brightness and hides a square."""
        count, height, width, _ = pixels.shape
        draws = torch.rand(8, count, 1, generator=generator).to(pixels.device)
        rows, columns = (torch.arange(side, device=pixels.device) for side in (height, width))

        def shifted(positions: Tensor, draw: Tensor) -> Tensor:
            reach, last = math.ceil(_SHIFT * len(positions) - 0.5), len(positions) - 1
            return last - (last - (positions + (draw * (2 * reach + 1)).long() - reach).abs()).abs()

        from_rows, from_columns = shifted(rows, draws[0]), shifted(columns, draws[1])
        if self.data.flip:
            from_columns = torch.where(draws[2] < 0.5, from_columns.flip(1), from_columns)
        each = torch.arange(count, device=pixels.device)[:, None, None]
        images = pixels[each, from_rows[:, :, None], from_columns[:, None, :]] / 255
        if self.epochs < _STRONG_FROM_EPOCHS:
            return images
        contrast, brightness = (draws[3:5, :, :, None, None] * 2 - 1) * _COLOUR
        mean = images.mean((1, 2, 3), keepdim=True)
        images = (images - mean) * (1 + contrast) + mean * (1 + brightness)
        hidden_rows = ((rows / height - draws[5]).abs() < _CUT_OUT / 2) & (draws[7] < 0.75)
        hidden_columns = (columns / width - draws[6]).abs() < _CUT_OUT / 2
        return torch.where((hidden_rows[:, :, None] & hidden_columns[:, None, :])[..., None], mean, images)


@torch.no_grad()
def accuracy(model: nn.Module, data: Data, *, int8: bool = False) -> float:
    """In percent, on the validation images."""
    if int8:
        model = compress.finalise(model)
        compress.simulate_int8(model, torch.from_numpy(data.calibration).to(data.device))
    model.eval()
    predictions = []
    for batch in torch.from_numpy(data.validation.pixels).split(_BATCH):
        with fast_products(not int8, device=data.device):  # bfloat16 is as coarse as the rounding to be simulated
            predictions.append(model(batch.to(data.device) / 255).argmax(1).cpu())
    return 100 * float((torch.cat(predictions).numpy() == data.validation.labels).mean())


def refresh_batch_norms(model: nn.Module, data: Data) -> None:
    """A supernet's statistics mix all its paths, and pruning moves them further."""
    with fast_products(device=data.device):
        torch.optim.swa_utils.update_bn(torch.from_numpy(data.calibration).to(data.device).split(_BATCH), model)


def _is_matrix(parameter: Tensor) -> bool:
    """Depthwise filters and the query of sequence pooling are not."""
    return parameter.ndim > 1 and min(parameter.shape[:2]) > 1
