"""int4: sixteen even steps, with a scale for each output or for each run along a table's row."""

import torch
from torch import Tensor, nn

from tvm_tiny import InputError

from .layers import Storage, attach, is_depthwise, latent_weight, storage_of

_LOW, _HIGH = -8, 7
_SMALLEST_GROUP = 16
_CLIPPINGS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)  # the shares of a group's range that its steps may cover
_SCALE_SPREAD = 2**12  # as in calibration


class _Int4(Storage):
    scales: Tensor  # [groups, 1]

    def __init__(self, scales: Tensor) -> None:
        super().__init__()
        self.register_buffer("scales", scales)

    def forward(self, weight: Tensor) -> Tensor:
        rounded = _rounded(weight.detach().reshape(len(self.scales), -1), self.scales)
        return (weight - weight.detach()) + rounded.reshape(weight.shape)


def quantise_int4(layer: nn.Module, *, group_size: int | None = None) -> None:
    """Round a layer's weights to integers from -8 to 7 times a scale. Gradients pass straight through.

    The scales give the least squared error and then stay fixed. Calling this again fits them to the weights afresh.

    Args:
        layer: An Embedding, a Linear, a MultiheadAttention, or a Conv1d or Conv2d that is not depthwise.
        group_size: For an Embedding, the length of the runs in a row that each have a scale. By default an output,
            or a row, has one scale. Leave it so for a table that is also an output layer.
    """
    weight = latent_weight(layer)
    depth = weight[0].numel()
    if is_depthwise(layer) or depth < _SMALLEST_GROUP:
        raise InputError(f"int4 needs {_SMALLEST_GROUP} weights an output, and no depthwise layer. Leave this in int8.")
    if group_size is not None and not isinstance(layer, nn.Embedding):
        raise InputError("Only an Embedding can have several scales in a row. Leave out group_size.")
    size = depth if group_size is None else group_size
    if not isinstance(size, int) or size < _SMALLEST_GROUP or depth % size:
        raise InputError(f"Cannot make groups of {group_size!r}. Use a divisor of {depth}, from {_SMALLEST_GROUP} up.")
    form = storage_of(layer, _Int4)
    scales = _best_scales(weight.float().reshape(-1, size)).to(weight.dtype)
    if form is None:
        attach(layer, _Int4(scales))
    else:
        form.scales = scales


def _rounded(groups: Tensor, scales: Tensor) -> Tensor:
    return (groups / scales).round_().clamp_(_LOW, _HIGH).mul_(scales)


def _best_scales(groups: Tensor) -> Tensor:
    whole = torch.maximum(groups.amin(1, keepdim=True) / _LOW, groups.amax(1, keepdim=True) / _HIGH)
    whole = whole.clamp(min=max(float(whole.max()) / _SCALE_SPREAD, 1e-30))
    errors = torch.stack([_rounded(groups, whole * share).sub_(groups).square_().sum(1) for share in _CLIPPINGS])
    return whole * whole.new_tensor(_CLIPPINGS)[errors.argmin(0), None]
