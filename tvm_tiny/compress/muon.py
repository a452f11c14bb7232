"""The Muon optimiser (Jordan et al., 2024). PyTorch's works only in bfloat16, which is slow on most CPUs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .precision import fast_products

_POLYNOMIAL, _ITERATIONS = (3.4445, -4.775, 2.0315), 5  # takes every singular value close to 1
_ADAM_SIZE = 0.2  # the root mean square of a typical Adam update, so that the same rates serve


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each update made orthogonal. A filter counts as a matrix with a row for each output."""

    def __init__(self, parameters: Iterable[Tensor], *, weight_decay: float, momentum: float = 0.9) -> None:
        super().__init__(parameters, {"lr": 0.0, "weight_decay": weight_decay, "momentum": momentum})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in (each for each in group["params"] if each.grad is not None):
                if not (state := self.state[weight]):
                    state["average"] = torch.zeros_like(weight)
                state["average"].lerp_(weight.grad, 1 - group["momentum"])
                direction = weight.grad.lerp(state["average"], group["momentum"]).flatten(1)
                size = group["lr"] * _ADAM_SIZE * max(direction.shape) ** 0.5
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(_orthogonal(direction).reshape(weight.shape), alpha=size)


def _orthogonal(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    linear, cubic, quintic = _POLYNOMIAL
    x = matrix / matrix.norm().clamp(min=1e-7)
    with fast_products(device=x.device):
        for _ in range(_ITERATIONS):
            square = x @ x.T
            x = torch.addmm(x, torch.addmm(square, square, square, beta=cubic, alpha=quintic), x, beta=linear)
    return x
