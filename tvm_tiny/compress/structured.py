"""Pruning whole attention heads and feed-forward neurons: masked while training, and then cut out of the layers."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear
from torch.nn.utils import parametrize

from tvm_tiny import InputError

from .layers import check_share


class _Gate(nn.Module):
    """Masks and scores the units in a layer's input. Being that layer's child, it is saved with the model."""

    keep: Tensor
    sensitivity: Tensor  # the sum of |gradient . output| since the last pruning
    firings: Tensor
    positions: Tensor

    def __init__(self, count: int, device: torch.device) -> None:
        super().__init__()
        self.register_buffer("keep", torch.ones(count, dtype=torch.bool, device=device))
        for name, shape in (("sensitivity", [count]), ("firings", [count]), ("positions", [])):
            self.register_buffer(name, torch.zeros(shape, device=device))

    def mask_input(self, _layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        x = arguments[0]
        masked = x * self.keep.repeat_interleave(x.shape[-1] // len(self.keep))
        if torch.is_grad_enabled() and masked.requires_grad and not torch.compiler.is_exporting():
            masked.register_hook(functools.partial(self._score, masked.detach()))
        return (masked, *arguments[1:])

    def _score(self, x: Tensor, gradient: Tensor) -> None:
        by_unit = (-1, len(self.keep), x.shape[-1] // len(self.keep))
        changes = (x * gradient.detach()).reshape(by_unit).sum(2)  # [positions, units]
        if changes.isfinite().all():  # a loss scaler overflows now and then
            self.sensitivity += changes.abs().sum(0)
            self.firings += (x > 0).reshape(by_unit).float().mean(2).sum(0)
            self.positions += len(changes)


class _Units:
    def __init__(self, inputs: nn.Module | Sequence[nn.Module], output: nn.Module, count: int | None, stacked: bool):
        given = [inputs] if isinstance(inputs, nn.Module) else list(inputs)
        *self._inputs, self._output = map(_as_linear, [*dict.fromkeys(given), output])
        width = self._output.in_features
        count = width if count is None else count
        if count < 1 or width % count:
            raise InputError(f"The output layer's {width} inputs cannot be split into {count} heads. Check the count.")
        if not given or any(x.out_features % width if stacked else x.out_features != width for x in self._inputs):
            raise InputError(
                f"The output layer has {width} inputs, but the input layers have "
                f"{[layer.out_features for layer in self._inputs]} outputs. Give layers of that width, "
                "or stacked=True for one that holds several of them end to end."
            )
        if hasattr(self._output, "unit_gate"):
            raise InputError("The units of this layer are already being pruned. Use the object that was made first.")
        self._output.unit_gate = self._gate = _Gate(count, self._output.weight.device)
        self._hook = self._output.register_forward_pre_hook(self._gate.mask_input)

    def prune(self, sparsity: float) -> None:
        """Mask the units that mattered least in the backward passes since the last call, until this share is masked.

        A masked unit never returns, and one unit always stays.
        """
        check_share(sparsity, "sparsity")
        gate = self._live_gate()
        dropped = min(round(sparsity * len(gate.keep)), len(gate.keep) - 1)
        if dropped <= int((~gate.keep).sum()):
            return
        if not gate.positions:
            raise InputError("No gradient has reached these units since they were last pruned. Call backward first.")
        gate.keep[torch.where(gate.keep, self._importance(gate), -1.0).argsort(stable=True)[:dropped]] = False
        for total in (gate.sensitivity, gate.firings, gate.positions):
            total.zero_()

    def remove(self) -> int:
        """Cut the masked units out of the layers, and return how many remain. Make a new optimiser afterwards."""
        gate, output = self._live_gate(), self._output
        if any(parametrize.is_parametrized(layer) for layer in (*self._inputs, output)):
            raise InputError(
                "These layers' weights are already pruned, clustered or quantised, and cutting would spoil that. "
                "Remove heads and neurons first."
            )
        keep = gate.keep.repeat_interleave(output.in_features // len(gate.keep))
        for layer in self._inputs:
            rows = keep.repeat(layer.out_features // len(keep))
            layer.weight, layer.out_features = _cut(layer.weight, rows), int(rows.sum())
            if layer.bias is not None:
                layer.bias = _cut(layer.bias, rows)
        output.weight, output.in_features = _cut(output.weight, (slice(None), keep)), int(keep.sum())
        self._hook.remove()
        del output.unit_gate
        return int(gate.keep.sum())

    def _live_gate(self) -> _Gate:
        if getattr(self._output, "unit_gate", None) is not self._gate:
            raise InputError("These units have been removed. Make a new object to prune further.")
        return self._gate

    def _importance(self, gate: _Gate) -> Tensor:
        return gate.sensitivity


class PrunableHeads(_Units):
    """The heads of one attention, ranked by how much the loss depends on their outputs.

    Args:
        inputs: The Linear layers for queries, keys and values.
        output: The Linear layer that joins the heads.
        count: The number of heads.
        stacked: Whether an input layer holds all the queries, then all the keys, then all the values.
    """

    def __init__(
        self, inputs: nn.Module | Sequence[nn.Module], output: nn.Module, *, count: int, stacked: bool = False
    ) -> None:
        super().__init__(inputs, output, count, stacked)


class PrunableNeurons(_Units):
    """The neurons of one feed-forward block, ranked by their Taylor score times one plus how often they fire.

    Args:
        inputs: The Linear layer before the activation, or both of a gated block's.
        output: The Linear layer after it.
        stacked: Whether an input layer holds a gated block's two halves end to end.
    """

    def __init__(self, inputs: nn.Module | Sequence[nn.Module], output: nn.Module, *, stacked: bool = False) -> None:
        super().__init__(inputs, output, None, stacked)

    def _importance(self, gate: _Gate) -> Tensor:
        return gate.sensitivity * (1 + gate.firings / gate.positions)


def _as_linear(layer: nn.Module) -> nn.Linear:
    if isinstance(layer, nn.MultiheadAttention | NonDynamicallyQuantizableLinear):
        raise InputError(
            "The heads of a MultiheadAttention must fill its whole width, so none can be removed. "
            "Write the attention with Linear layers."
        )
    if not isinstance(layer, nn.Linear):
        raise InputError(f"Cannot cut units out of a {type(layer).__name__}. Give Linear layers.")
    return layer


def _cut(parameter: Tensor, index: Any) -> nn.Parameter:
    return nn.Parameter(parameter.detach()[index].contiguous(), parameter.requires_grad)
