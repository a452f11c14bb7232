"""The candidates for each of TinyFormer's choice blocks. All take and give [batch, channels, height, width]."""

from collections import OrderedDict
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn import functional

CANDIDATES = {
    "downsample": ("conv_maxpool", "strided_conv", "strided_mobile"),
    "mobile": ("expand_1", "expand_2", "expand_3"),
    "transformer": ("conv_1x1", "conv_3x3_before", "conv_3x3_around"),
    "pooling": ("sequence", "average"),
}
HEAD_WIDTH = 32
_FEED_FORWARD = 2  # times the embedding


class Slot(NamedTuple):
    """The place of one choice block."""

    name: str
    kind: str
    inputs: int  # channels
    outputs: int  # channels, or classes
    embedding: int = 0  # of a transformer block


def build_block(slot: Slot, candidate: str) -> nn.Module:
    if slot.kind == "pooling":
        return Pooling(slot.inputs, slot.outputs, by_attention=candidate == "sequence")
    if slot.kind == "mobile":
        return Residual(_inverted(slot.inputs, slot.inputs * int(candidate.removeprefix("expand_")), slot.outputs))
    if slot.kind == "transformer":
        wide_before, wide_after = candidate != "conv_1x1", candidate == "conv_3x3_around"
        parts: OrderedDict[str, nn.Module] = OrderedDict()
        if wide_before:
            parts["local"] = Convolution(slot.inputs, slot.inputs, 3)
        parts["embed"] = Convolution(slot.inputs, slot.embedding, 1, relu=False)
        parts["encoder"] = Encoder(slot.embedding)
        parts["project"] = Convolution(slot.embedding, slot.outputs, 1, relu=wide_after)
        if wide_after:
            parts["fuse"] = Convolution(slot.outputs, slot.outputs, 3, relu=False)
        return Residual(parts)
    if candidate == "strided_mobile":
        return nn.Sequential(_inverted(slot.inputs, slot.outputs, slot.outputs, stride=2))
    if candidate == "strided_conv":
        return nn.Sequential(OrderedDict(reduce=Convolution(slot.inputs, slot.outputs, 3, stride=2)))
    return nn.Sequential(OrderedDict(widen=Convolution(slot.inputs, slot.outputs, 3), pool=nn.MaxPool2d(2)))


def _inverted(inputs: int, hidden: int, outputs: int, stride: int = 1) -> OrderedDict[str, nn.Module]:
    """MobileNetV2's three layers."""
    return OrderedDict(
        expand=Convolution(inputs, hidden, 1),
        depthwise=Convolution(hidden, hidden, 3, stride=stride, groups=hidden),
        project=Convolution(hidden, outputs, 1, relu=False),
    )


class Convolution(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, size: int, *, stride: int = 1, groups: int = 1, relu: bool = True
    ) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
        self.norm = nn.BatchNorm2d(outputs)
        self.relu = relu

    def forward(self, x: Tensor) -> Tensor:
        x = self.norm(self.conv(x))
        return functional.relu(x, inplace=True) if self.relu else x


class Residual(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)


class Encoder(nn.Module):
    """A pre-norm transformer encoder with ReLU, in which each pixel is a token."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.heads = width // HEAD_WIDTH
        self.attention_norm, self.feed_forward_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query, self.key, self.value, self.output = (nn.Linear(width, width) for _ in range(4))
        self.up, self.down = nn.Linear(width, _FEED_FORWARD * width), nn.Linear(_FEED_FORWARD * width, width)

    def forward(self, x: Tensor) -> Tensor:
        tokens = x.permute(0, 2, 3, 1).flatten(1, 2)  # [batch, pixels, width]
        normed = self.attention_norm(tokens)
        query, key, value = (
            layer(normed).unflatten(2, (self.heads, HEAD_WIDTH)).transpose(1, 2)
            for layer in (self.query, self.key, self.value)
        )
        # On a CPU in bfloat16, this trains two to five times as fast as scaled_dot_product_attention.
        attended = ((query * HEAD_WIDTH**-0.5) @ key.transpose(2, 3)).softmax(-1, dtype=value.dtype) @ value
        tokens = tokens + self.output(attended.transpose(1, 2).flatten(2))
        tokens = tokens + self.down(functional.relu(self.up(self.feed_forward_norm(tokens))))
        return tokens.unflatten(1, x.shape[2:]).permute(0, 3, 1, 2)


class Pooling(nn.Module):
    """The mean of the pixels, or their sum under learned attention, and then the classifier."""

    def __init__(self, channels: int, classes: int, *, by_attention: bool) -> None:
        super().__init__()
        self.query = nn.Linear(channels, 1, bias=False) if by_attention else None
        self.classifier = nn.Linear(channels, classes)

    def forward(self, x: Tensor) -> Tensor:
        if self.query is None:
            return self.classifier(functional.adaptive_avg_pool2d(x, 1).flatten(1))
        tokens = x.permute(0, 2, 3, 1).flatten(1, 2)
        weights = (self.query.weight @ tokens.transpose(1, 2)).softmax(-1)  # [batch, 1, pixels]
        return self.classifier((weights @ tokens).flatten(1))
