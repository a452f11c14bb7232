"""Where a layer's weights lie as the compiler sees them, and how a compressed form is attached to them."""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tvm_tiny import InputError

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d)
WEIGHTED = (nn.Linear, nn.MultiheadAttention, *CONVOLUTIONS)


class Form(nn.Module):
    """A parametrisation of this package."""


class Storage(Form):
    """A form that decides how the compiler stores a weight. A layer has at most one."""


def weight_name(layer: nn.Module) -> str:
    if isinstance(layer, nn.MultiheadAttention) and layer.in_proj_weight is not None:
        return "in_proj_weight"
    if not isinstance(layer, (nn.Linear, nn.Embedding, *CONVOLUTIONS)):
        raise InputError(
            f"Cannot compress a {type(layer).__name__}. Give a Linear, Embedding, Conv1d or Conv2d, "
            "or a MultiheadAttention whose keys and values are as wide as its queries."
        )
    return "weight"


def is_depthwise(layer: nn.Module) -> bool:
    return isinstance(layer, CONVOLUTIONS) and 1 < layer.groups == layer.in_channels


def forms(layer: nn.Module) -> list[nn.Module]:
    if not isinstance(layer, (*WEIGHTED, nn.Embedding)) or not parametrize.is_parametrized(layer):
        return []
    return list(getattr(layer.parametrizations, weight_name(layer), ()))


def latent_weight(layer: nn.Module) -> Tensor:
    """The float weight that the optimiser updates."""
    name = weight_name(layer)
    if not all(isinstance(form, Form) for form in forms(layer)):
        raise InputError(
            f"The {type(layer).__name__} has a parametrisation of its own. "
            "Call torch.nn.utils.parametrize.remove_parametrizations on it first."
        )
    weight = layer.get_parameter(f"parametrizations.{name}.original") if forms(layer) else getattr(layer, name)
    if not weight.isfinite().all():
        raise InputError(f"The {type(layer).__name__} has weights that are not finite. Lower the learning rate.")
    return weight.detach()


def storage_of(layer: nn.Module, kind: type[Storage]) -> Storage | None:
    found = next((form for form in forms(layer) if isinstance(form, Storage)), None)
    if found is not None and not isinstance(found, kind):
        raise InputError(
            "A layer cannot be both pruned and clustered, or either and int4: no weight format is both. Choose one."
        )
    return found


def attach(layer: nn.Module, form: Form) -> None:
    """A storage goes first, since the compiler rounds to int8 last."""
    form.train(layer.training)
    if forms(layer) and isinstance(form, Storage):
        getattr(layer.parametrizations, weight_name(layer)).insert(0, form)
    else:
        parametrize.register_parametrization(layer, weight_name(layer), form)


def as_matrix(weight: Tensor) -> Tensor:
    """[outputs, (kernel position, input channel)], the order of the compiler's reduction."""
    return weight.movedim(1, -1).flatten(1)


def from_matrix(matrix: Tensor, shape: torch.Size) -> Tensor:
    return matrix.reshape(shape[0], *shape[2:], shape[1]).movedim(-1, 1)


def block_numbers(layer: nn.Module, block_size: int) -> Tensor:
    """For each element of `as_matrix`, which of its output's blocks it is in."""
    if isinstance(layer, nn.Embedding):
        raise InputError("An Embedding has no block-sparse format. Use cluster or quantise_int4 on it.")
    weight = latent_weight(layer)
    outputs, channels, *kernel = weight.shape
    column = torch.arange(channels * math.prod(kernel), device=weight.device)
    if is_depthwise(layer):
        width = kernel[-1]
        return (column // width * math.ceil(width / block_size) + column % width // block_size).expand(outputs, -1)
    # The compiler gives each output of a grouped convolution the other groups' channels too, as zeros.
    groups = layer.groups if isinstance(layer, CONVOLUTIONS) else 1
    first_channel = torch.arange(outputs, device=weight.device)[:, None] * groups // outputs * channels
    return (column // channels * channels * groups + first_channel + column % channels) // block_size


def check_share(value: float, name: str) -> None:
    if not 0 <= value <= 1:
        raise InputError(f"The {name} is {value!r}. Give a share from 0 to 1.")
