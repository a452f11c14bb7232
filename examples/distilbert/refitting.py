"""Distillation a layer at a time, by least squares. It recovers far more for each second than gradient descent."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tvm_tiny import compress
from tvm_tiny.compress.bert import BertLayer
from tvm_tiny.compress.layers import latent_weight
from tvm_tiny.compress.precision import fast_products

_RIDGE = 0.01  # towards the teacher's weights, with inputs scaled to a variance under 1
_PRUNING_STAGES = 4
_ITERATIONS = 6  # of conjugate gradients, at each stage
_FIRST_TOKEN_WEIGHT = 3.0  # the classifier reads that token alone
_CHUNK_ROWS = 4096


class Hidden(NamedTuple):
    """A batch's hidden states in the two models, each [texts, length, width]."""

    student: Tensor
    teacher: Tensor


def no_padding(x: Tensor) -> Tensor:
    return torch.ones(x.shape[:2], dtype=torch.int64)


@torch.no_grad()
def pass_through(layer: BertLayer, teacher: BertLayer, batches: Sequence[Hidden]) -> list[Hidden]:
    with fast_products():
        return [Hidden(layer(s, no_padding(s)), teacher(t, no_padding(t))) for s, t in batches]


@torch.no_grad()
def refit(layer: BertLayer, teacher: BertLayer, batches: Sequence[Hidden], sparsity: float) -> None:
    """Prune each dense layer, and fit what is left so that the student's inputs give the teacher's results.

    Each layer thus also makes up for the errors of those before it.
    """
    for projection in (layer.query, layer.key, layer.value):
        _refit_projection(projection, batches, sparsity)
    batches = _refit_branch(
        (layer.attention_output, teacher.attention_output),
        (lambda x: layer.attend(x, no_padding(x)), lambda x: teacher.attend(x, no_padding(x))),
        batches,
        sparsity,
    )
    batches = [Hidden(layer.attention_norm(s), teacher.attention_norm(t)) for s, t in batches]
    _refit_projection(layer.expand, batches, sparsity)
    _refit_branch((layer.contract, teacher.contract), (layer.activate, teacher.activate), batches, sparsity)


def _refit_projection(linear: nn.Linear, batches: Sequence[Hidden], sparsity: float) -> None:
    """Its rows are still the teacher's, though some may have been cut out."""
    with fast_products():
        misses = [nn.functional.linear(t - s, linear.weight) for s, t in batches]
    _fit(linear, [s for s, _ in batches], misses, [torch.ones(s.shape[:2]) for s, _ in batches], sparsity)


def _refit_branch(
    linears: tuple[nn.Linear, nn.Linear],
    features: tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]],
    batches: Sequence[Hidden],
    sparsity: float,
) -> list[Hidden]:
    """Fits the sum x + linear(features(x)), and returns it. Each pair is the student's and the teacher's."""
    with fast_products():
        inputs = [features[0](s) for s, _ in batches]
        sums = [t + linears[1](features[1](t)) for _, t in batches]
        misses = [total - s - linears[0](x) for total, (s, _), x in zip(sums, batches, inputs, strict=True)]
    # The norm that follows divides by the deviation, which for some tokens is fifty times the usual.
    _fit(linears[0], inputs, misses, [1 / total.std(2) for total in sums], sparsity)
    with fast_products():
        return [Hidden(s + linears[0](x), total) for total, (s, _), x in zip(sums, batches, inputs, strict=True)]


def _fit(
    linear: nn.Linear, inputs: Sequence[Tensor], misses: Sequence[Tensor], weights: Sequence[Tensor], sparsity: float
) -> None:
    """Change the layer so that its results grow by `misses`. `weights` [texts, length] scale each token's error."""
    x, miss = (torch.cat([each.flatten(0, 1) for each in part]).float() for part in (inputs, misses))
    weight = torch.cat([torch.cat([w[:, :1] * _FIRST_TOKEN_WEIGHT, w[:, 1:]], 1).flatten() for w in weights])
    weight /= weight.norm()
    mean_input, mean_miss = weight.square() @ x, weight.square() @ miss
    x.sub_(mean_input).mul_(weight[:, None])
    miss.sub_(mean_miss).mul_(weight[:, None])

    gram, moment = _products(x, x), _products(miss, x)
    # In these units a weight's magnitude says what it contributes, which is the better guide for pruning.
    unit = (gram.diagonal() + gram.diagonal().median()).sqrt()
    gram = gram / unit / unit[:, None] + _RIDGE * torch.eye(len(unit))
    moment /= unit
    before = linear.weight.clone()
    start = before * unit
    latent_weight(linear).copy_(start)
    for stage in range(1, _PRUNING_STAGES + 1):
        if sparsity:
            compress.prune_blocks(linear, compress.gradual_sparsity(stage / _PRUNING_STAGES, final=sparsity))
        latent_weight(linear).copy_(_descend(linear.weight, start, gram, moment))
    latent_weight(linear).div_(unit)
    linear.bias.add_(mean_miss - (linear.weight - before) @ mean_input)


def _products(a: Tensor, b: Tensor) -> Tensor:
    """a.T @ b, summed in float32."""
    total = torch.zeros(a.shape[1], b.shape[1])
    with fast_products():
        for rows, others in zip(a.split(_CHUNK_ROWS), b.split(_CHUNK_ROWS), strict=True):
            total += rows.T @ others
    return total


def _descend(weight: Tensor, start: Tensor, gram: Tensor, moment: Tensor) -> Tensor:
    """Conjugate gradients on (weight - start) @ gram = moment, for all outputs at once. Zeros stay zero."""
    kept = weight != 0
    residual = (moment - (weight - start) @ gram) * kept
    direction, size = residual, residual.square().sum(1, keepdim=True)
    for _ in range(_ITERATIONS):
        with fast_products():
            curved = (direction @ gram).float() * kept
        step = size / (direction * curved).sum(1, keepdim=True).clamp(min=1e-30)
        weight, residual = weight + step * direction, residual - step * curved
        previous, size = size, residual.square().sum(1, keepdim=True)
        direction = residual + size / previous.clamp(min=1e-30) * direction
    return weight
