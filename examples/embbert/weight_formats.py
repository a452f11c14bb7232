"""Parametrisations that hold a Linear's weight [outputs, inputs] in a form that tvm_tiny stores compressed."""

import torch
from torch import Tensor, nn


class BlockSparse(nn.Module):
    """Keep the strongest quarter of each output's blocks of `block` consecutive inputs."""

    SPARSITY = 0.75

    def __init__(self, block: int) -> None:
        super().__init__()
        self.block = block
        self.keep = torch.ones((), dtype=torch.bool)  # [outputs, blocks, 1] once pruned

    def forward(self, weight: Tensor) -> Tensor:
        return torch.where(self.keep, self._blocks(weight), 0.0).flatten(1)

    def prune(self, weight: Tensor, progress: float) -> None:
        """Drop the weakest blocks as `progress` goes from 0 to 1: fast at first, while many are redundant."""
        strength = self._blocks(weight.detach()).norm(dim=-1, keepdim=True)
        dropped = round(strength.shape[1] * self.SPARSITY * (1 - (1 - progress) ** 3))
        self.keep = strength.argsort(dim=1).argsort(dim=1) >= dropped

    def describes(self, weight: Tensor) -> bool:
        """Whether `weight` has this form."""
        return (self._blocks(weight) == 0).all(-1).float().mean().item() == self.SPARSITY

    def _blocks(self, weight: Tensor) -> Tensor:
        return weight.unflatten(1, (-1, self.block))


class Codebook(nn.Module):
    """Give each group of `group` consecutive inputs of one output four values, with straight-through gradients."""

    # Share of a normal distribution below each threshold of its best four-level quantiser. Splitting by rank,
    # unlike k-means, leaves no level empty.
    QUANTILES = (0.16, 0.5, 0.84)

    def __init__(self, group: int) -> None:
        super().__init__()
        self.group = group

    def forward(self, weight: Tensor) -> Tensor:
        ranked, order = weight.detach().reshape(-1, self.group).sort()
        levels = ranked.tensor_split([round(quantile * self.group) for quantile in self.QUANTILES], dim=1)
        means = torch.cat([level.mean(1, keepdim=True).expand_as(level) for level in levels], dim=1)
        rounded = torch.empty_like(means).scatter_(1, order, means).view_as(weight)
        # The bracket is exactly zero, so equal values stay equal to the bit.
        return rounded + (weight - weight.detach())

    def describes(self, weight: Tensor) -> bool:
        """Whether `weight` has this form."""
        return all(len(group.unique()) == 4 for group in weight.reshape(-1, self.group))
