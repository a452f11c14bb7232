"""TinyFormer's supernet: two stages of convolutions and transformer encoders, with a choice at every block."""

import copy
import random
from collections import OrderedDict
from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from tvm_tiny import InputError

from .tinyformer_blocks import CANDIDATES, HEAD_WIDTH, Slot, build_block


class TinyFormerSupernet(nn.Module):
    """Holds every candidate of every choice block, and runs one path through them at a time.

    Images are float [batch, height, width, channels]. Each of the two stages halves the height and width, and has a
    downsample block, then MobileNetV2 blocks, then transformer blocks. A pooling block gives the logits.

    Args:
        num_classes: The number of logits.
        image_channels: 3 for colour, 1 for grey.
        channels: The width of each stage.
        embeddings: The width of each stage's encoders, a multiple of 32, which is the width of a head.
        mobile_blocks: How many each stage has.
        transformer_blocks: Likewise.
    """

    def __init__(
        self,
        *,
        num_classes: int = 10,
        image_channels: int = 3,
        channels: Sequence[int] = (48, 128),
        embeddings: Sequence[int] = (32, 96),
        mobile_blocks: Sequence[int] = (1, 1),
        transformer_blocks: Sequence[int] = (1, 1),
    ) -> None:
        super().__init__()
        slots = lay_out(num_classes, image_channels, channels, embeddings, mobile_blocks, transformer_blocks)
        self.blocks = nn.ModuleDict(
            {slot.name: nn.ModuleDict({c: build_block(slot, c) for c in CANDIDATES[slot.kind]}) for slot in slots}
        )
        self._choices = {slot.name: CANDIDATES[slot.kind] for slot in slots}

    @property
    def choices(self) -> dict[str, tuple[str, ...]]:
        """The candidates of each choice block, in order. A path names one for each block."""
        return dict(self._choices)

    def sample_path(self, *, seed: int | None = None) -> dict[str, str]:
        chooser = random.Random(seed)
        return {name: chooser.choice(candidates) for name, candidates in self._choices.items()}

    def forward(self, images: Tensor, path: Mapping[str, str]) -> Tensor:
        return self._select(path)(images)

    def extract(self, path: Mapping[str, str]) -> nn.Module:
        """One path as a network of its own, with a copy of the weights. Its children are the blocks, by name."""
        return copy.deepcopy(self._select(path)).train(self.training)

    def _select(self, path: Mapping[str, str]) -> nn.Module:
        if unknown := [name for name in path if name not in self._choices]:
            raise InputError(f"The supernet has no block {unknown[0]!r}. Its blocks are {', '.join(self._choices)}.")
        for name, candidates in self._choices.items():
            if path.get(name) not in candidates:
                raise InputError(f"The path gives {path.get(name)!r} for {name}. Choose from {', '.join(candidates)}.")
        return SinglePath(OrderedDict((n, self.blocks.get_submodule(f"{n}.{path[n]}")) for n in self._choices))


class SinglePath(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 3, 1, 2))


def lay_out(
    num_classes: int,
    image_channels: int,
    channels: Sequence[int],
    embeddings: Sequence[int],
    mobile_blocks: Sequence[int],
    transformer_blocks: Sequence[int],
) -> list[Slot]:
    sizes = (channels, embeddings, mobile_blocks, transformer_blocks)
    if not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in sizes):
        raise InputError("TinyFormer has two stages. Give two channels, two embeddings and two counts of each block.")
    if min(num_classes, image_channels, *channels, *embeddings) < 1 or min(*mobile_blocks, *transformer_blocks) < 0:
        raise InputError("TinyFormer's widths must be 1 or more, and its counts of blocks 0 or more.")
    if any(width % HEAD_WIDTH for width in embeddings):
        raise InputError(f"The embeddings {tuple(embeddings)} are not whole heads. Give multiples of {HEAD_WIDTH}.")
    slots, inputs = [], image_channels
    for stage, (width, embedding, mobiles, transformers) in enumerate(zip(*sizes, strict=True), 1):
        slots.append(Slot(f"downsample{stage}", "downsample", inputs, width))
        slots += [Slot(f"mobile{stage}_{i + 1}", "mobile", width, width) for i in range(mobiles)]
        slots += [
            Slot(f"transformer{stage}_{i + 1}", "transformer", width, width, embedding) for i in range(transformers)
        ]
        inputs = width
    return [*slots, Slot("pooling", "pooling", inputs, num_classes)]
