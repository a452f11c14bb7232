"""Training under the rounding of the int8 kernels."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tvm_tiny import InputError

from .dataflow import Dataflow, split_inputs, tensors_in
from .layers import CONVOLUTIONS, Form, attach, latent_weight

_LAYERS = (nn.Linear, *CONVOLUTIONS)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)
_KERNELS = (*_LAYERS, nn.Embedding, nn.LayerNorm, nn.RMSNorm)
_NO_EFFECT = {"dropout", "dropout1d", "dropout2d", "contiguous"}
_KEEP_STEPS = _NO_EFFECT | {"view", "reshape", "flatten", "transpose", "permute", "squeeze", "unsqueeze", "getitem"}
_KEEP_STEPS |= {"relu", "relu6", "hardtanh", "max_pool1d", "max_pool2d"}
_WEIGHT_SCALE_SPREAD = 2**12  # as in calibration
_FORGETTING = 0.01  # how far each batch draws a range in


class _Int8Weight(Form):
    """A scale for each output, and no zero point."""

    def forward(self, weight: Tensor) -> Tensor:
        values = weight.detach()
        peaks = values.abs().amax(tuple(range(1, values.ndim)), keepdim=True)
        scales = (peaks.clamp(min=peaks.max() / _WEIGHT_SCALE_SPREAD) / 127).clamp(min=1e-30)
        return (weight - values) + (values / scales).round() * scales


class Rounding(nn.Module):
    """One scale and zero point for a tensor, from its least and greatest value. Its methods are a layer's hooks."""

    extent: Tensor

    def __init__(self, extent: Tensor, limits: tuple[float, float] = (-math.inf, math.inf)) -> None:
        super().__init__()
        self.limits = limits  # of the clip that the kernel applies before it rounds
        self.register_buffer("extent", extent.clamp(*limits))

    def forward(self, x: Tensor) -> Tensor:
        if self.training and x.numel():
            seen = _extent(x).clamp(*self.limits)
            drawn_in = self.extent.lerp(seen, _FORGETTING)
            self.extent = torch.stack([drawn_in[0].minimum(seen[0]), drawn_in[1].maximum(seen[1])])
        low, high = min(float(self.extent[0]), 0.0), max(float(self.extent[1]), 0.0)
        scale = max((high - low) / 255, 1e-30) if high > low else 1.0
        zero_point = round(-128 - low / scale) if math.isfinite(scale) else 0
        values = x.detach()
        rounded = (values / scale).round_().clamp_(-128 - zero_point, 127 - zero_point).mul_(scale)
        # Values beyond the limits are left to the model's own clip, which also stops their gradient.
        if self.limits != (-math.inf, math.inf):
            rounded = torch.where((values < self.limits[0]) | (values > self.limits[1]), values, rounded)
        return (x - values) + rounded

    def round_input(self, _layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return (self(arguments[0]), *arguments[1:])

    def round_output(self, _layer: nn.Module, _arguments: object, output: Tensor) -> Tensor:
        return self(output)


class _Use(NamedTuple):
    source: int | None
    result: int
    source_extent: Tensor
    result_extent: Tensor


def simulate_int8(model: nn.Module, samples: object) -> None:
    """Round the model's weights and activations as calibration and the int8 kernels will, with straight gradients.

    Activations are rounded where they enter and leave Linear, Conv1d, Conv2d, Embedding, LayerNorm and RMSNorm
    modules; a batch norm and a ReLU that follow a layer come before its rounding, as in the kernels. Ranges start
    from the samples, follow the batches in training mode, and stay fixed in evaluation mode.

    Args:
        model: Changed in place. `finalise` and `export_onnx` drop the simulation.
        samples: One batch of inputs: a tensor, a tuple of them, or a dictionary by argument name.
    """
    if any(isinstance(module, Rounding | _Int8Weight) for module in model.modules()):
        raise InputError("The model already simulates int8. Call simulate_int8 once.")
    weighted = [m for m in model.modules() if isinstance(m, _LAYERS) or getattr(m, "in_proj_weight", None) is not None]
    if not weighted:
        raise InputError("The model has no Linear, Conv1d or Conv2d to quantise. Give one that has.")
    for layer in weighted:
        latent_weight(layer)
    flow, uses, returned = _trace(model, samples)
    batch_norms = {use.source: m for m, each in uses.items() if isinstance(m, _BATCH_NORMS) for use in each}
    kernels = {module: each for module, each in uses.items() if isinstance(module, _KERNELS)}

    rounded: set[int | None] = set()
    for layer, each in kernels.items():
        last: nn.Module = layer
        limits = -math.inf, math.inf
        if isinstance(layer, _LAYERS) and len(each) == 1:
            result = each[0].result
            if len(flow.users[result]) == 1 and result not in returned and result in batch_norms:
                last = batch_norms[result]
            limits = _clip_after(flow, uses[last][0].result, returned)
        extents = [use.result_extent for use in uses[last]]
        if isinstance(layer, nn.Embedding):
            extents.append(_extent(layer.weight))  # calibration covers every row
        last.output_rounding = rounding = Rounding(_extent(torch.cat(extents)), limits).train(layer.training)
        last.register_forward_hook(rounding.round_output)
        rounded |= {use.result for use in uses[last]}
    for layer, each in kernels.items():
        if not all(use.source is None or _is_rounded(flow, use.source, rounded) for use in each):
            extent = _extent(torch.cat([use.source_extent for use in each]))
            layer.input_rounding = rounding = Rounding(extent).train(layer.training)
            layer.register_forward_pre_hook(rounding.round_input)
    for layer in weighted:
        attach(layer, _Int8Weight())


def stop_simulating(module: nn.Module) -> None:
    """Takes the rounding of activations off one module."""
    for name, child in list(module.named_children()):
        if isinstance(child, Rounding):
            delattr(module, name)
    for hooks in (module._forward_pre_hooks, module._forward_hooks):
        for key in [key for key, hook in hooks.items() if isinstance(getattr(hook, "__self__", None), Rounding)]:
            del hooks[key]


def _extent(x: Tensor) -> Tensor:
    return torch.stack(list(x.detach().aminmax())).float()


def _trace(model: nn.Module, samples: object) -> tuple[Dataflow, dict[nn.Module, list[_Use]], set[int]]:
    """One pass in evaluation mode: its dataflow, each call of each layer, and the values that it returns."""
    flow, uses = Dataflow(), defaultdict(list)

    def record(module: nn.Module, arguments: tuple[Any, ...], output: Tensor) -> None:
        is_signal = bool(arguments) and arguments[0].is_floating_point()
        with torch._C.DisableTorchFunction():  # measuring a tensor is not a use of it
            extents = _extent(arguments[0] if is_signal else output), _extent(output)
        uses[module].append(_Use(flow.value(arguments[0]) if is_signal else None, flow.value(output), *extents))

    modes = {module: module.training for module in model.modules()}
    handles = [m.register_forward_hook(record) for m in modes if isinstance(m, (*_KERNELS, *_BATCH_NORMS))]
    arguments, keywords = split_inputs(samples)
    try:
        model.eval()
        with torch.no_grad(), flow:
            outputs = model(*arguments, **keywords)
    finally:
        for handle in handles:
            handle.remove()
        for module, training in modes.items():
            module.training = training
    if not all(use.result_extent.isfinite().all() for each in uses.values() for use in each):
        raise InputError("The model's activations are not finite on these samples. Check the samples and the weights.")
    return flow, uses, {flow.value(tensor) for tensor in tensors_in(outputs)}


def _clip_after(flow: Dataflow, value: int, returned: set[int]) -> tuple[float, float]:
    while value not in returned and len(flow.users[value]) == 1:
        [call] = flow.users[value]
        if call.name in ("relu", "relu6"):
            return 0.0, math.inf if call.name == "relu" else 6.0
        if call.name == "hardtanh":
            given = dict(zip(("min_val", "max_val"), call.arguments[1:], strict=False)) | dict(call.keywords)
            return given.get("min_val", -1.0), given.get("max_val", 1.0)
        if call.name not in _NO_EFFECT:
            break
        value = call.result
    return -math.inf, math.inf


def _is_rounded(flow: Dataflow, value: int | None, rounded: set[int | None]) -> bool:
    while value not in rounded:
        if value not in flow.producers or flow.producers[value].name not in _KEEP_STEPS:
            return False
        value = flow.producers[value].source
    return True
