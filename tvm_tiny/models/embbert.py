"""EmbBERT, the sentence classifier of the EmbBERT-Q paper (section 3.1)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_LONGEST_BANDED = 96  # tokens; the banded matrix grows with the square of the length


class EmbBERT(nn.Module):
    """A sentence classifier with about 357,000 parameters at the default, published size.

    Args:
        num_classes: Number of logits.
        vocab_size: Rows of the token table.
        window: Most tokens in one input.
        width: Channels of each encoder.
        embedding_width: Channels of the token and position tables, before they are projected to `width`.
        num_encoders: Number of encoders.
        kernel_size: Taps of each encoder's depthwise convolution.
        expansion: Outputs of that convolution for each channel.
        num_segments: Rows of the segment table: 2 for pairs of sentences, or 0 for no table.
    """

    def __init__(
        self,
        *,
        num_classes: int = 7,
        vocab_size: int = 8192,
        window: int = 256,
        width: int = 128,
        embedding_width: int = 16,
        num_encoders: int = 4,
        kernel_size: int = 32,
        expansion: int = 1,
        num_segments: int = 0,
    ) -> None:
        super().__init__()
        self.embedder = _Embedder(vocab_size, window, embedding_width, width, num_segments)
        self.encoders = nn.ModuleList(_Encoder(width, kernel_size, expansion) for _ in range(num_encoders))
        self.classifier = nn.Linear(width, num_classes)

    def forward(self, input_ids: Tensor, attention_mask: Tensor, segment_ids: Tensor | None = None) -> Tensor:
        """Return logits [batch, num_classes] for inputs [batch, length], with any length up to the window.

        The mask is 1 on tokens and 0 on the padding after them, which has no effect on the result. Without
        `segment_ids`, every token is in the first segment.
        """
        return self.classifier(self._encode(input_ids, attention_mask, segment_ids)[1])

    def _encode(self, input_ids: Tensor, attention_mask: Tensor, segment_ids: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each token's features [batch, length, width], and their mean [batch, width]."""
        x = self.embedder(input_ids, segment_ids)
        mask = attention_mask[..., None].to(x.dtype)  # [batch, length, 1]
        is_padding = attention_mask[:, None, :] == 0  # [batch, 1, length]
        for encoder in self.encoders:
            x = encoder(x, mask, is_padding)
        return x, (x * mask).sum(1) / mask.sum(1).clamp(min=1)


class _Embedder(nn.Module):
    """Narrow token and position tables, each projected up to the encoders' width."""

    def __init__(self, vocab_size: int, window: int, embedding_width: int, width: int, num_segments: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(vocab_size, embedding_width)
        self.positions = nn.Embedding(window, embedding_width)
        self.token_projection = nn.Linear(embedding_width, width)
        self.position_projection = nn.Linear(embedding_width, width)
        # Rows that training rarely or never reaches should add little noise.
        nn.init.normal_(self.tokens.weight, std=0.1)
        nn.init.normal_(self.positions.weight, std=0.02)
        self.segments = nn.Embedding(num_segments, width) if num_segments else None
        if self.segments is not None:
            nn.init.normal_(self.segments.weight, std=0.02)

    def forward(self, input_ids: Tensor, segment_ids: Tensor | None) -> Tensor:
        length, window = input_ids.shape[1], self.positions.num_embeddings
        if length > window:
            raise ValueError(f"the input has {length} tokens but the window is {window}; truncate it")
        x = self.token_projection(self.tokens(input_ids)) + self.position_projection(self.positions.weight[:length])
        if self.segments is not None:
            return x + (self.segments.weight[0] if segment_ids is None else self.segments(segment_ids))
        if segment_ids is not None:
            raise ValueError("the model has no segment table; make it with num_segments=2")
        return x


class _Encoder(nn.Module):
    """The weighted difference of one-head attention, whose keys and values are its input, and a convolution."""

    def __init__(self, width: int, kernel_size: int, expansion: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.query = nn.Linear(width, width)
        self.attention_output = nn.Linear(width, width)
        self.attention_gain = nn.Parameter(torch.ones(()))
        self.conv = _SameDepthwise(width, width * expansion, kernel_size, groups=width)
        self.conv_output = nn.Linear(width * expansion, width)
        self.conv_gain = nn.Parameter(torch.ones(()))
        # There is no residual connection, so the convolution starts close to the identity to stand in for one.
        with torch.no_grad():
            self.conv.weight.mul_(0.2)
            self.conv.weight[:, 0, (kernel_size - 1) // 2] += 1

    def forward(self, x: Tensor, mask: Tensor, is_padding: Tensor) -> Tensor:
        # Zeroed padding looks to the convolution exactly like the end of the input.
        x = self.norm(x) * mask
        scores = self.query(x) @ x.transpose(1, 2) / math.sqrt(x.shape[-1])  # [batch, length, length]
        # A finite fill, because -inf would turn an input that is all padding into NaN.
        scores = scores.masked_fill(is_padding, torch.finfo(scores.dtype).min)
        attended = self.attention_output(scores.softmax(-1) @ x)
        convolved = self.conv_output(functional.silu(self.conv(x.transpose(1, 2))).transpose(1, 2))
        return self.attention_gain * attended - self.conv_gain * convolved


class _SameDepthwise(nn.Conv1d):
    """A depthwise convolution that keeps the length: 32 taps see 15 tokens before and 16 after."""

    def forward(self, x: Tensor) -> Tensor:
        [taps], length = self.kernel_size, x.shape[-1]
        before = (taps - 1) // 2
        if not self.training or length > _LONGEST_BANDED:
            return super().forward(functional.pad(x, (before, taps // 2)))
        # PyTorch's depthwise gradient is slow on a CPU, so short inputs are multiplied by a banded matrix instead.
        assert self.bias is not None
        line = functional.pad(self.weight[:, 0], (length - 1 - before, length - taps + before))
        band = line.unfold(1, length, 1).flip(1)  # [channels, output position, input position]
        columns = x.permute(1, 2, 0).contiguous()  # [channels, length, batch]
        if self.out_channels > self.in_channels:
            columns = columns.repeat_interleave(self.out_channels // self.in_channels, dim=0)
        product = _ContiguousGradient.apply(torch.baddbmm(self.bias[:, None, None], band, columns))
        # With the channels last in memory, as the gradient will come; SiLU's is slow when the two differ.
        return product.permute(2, 1, 0).contiguous().transpose(1, 2)


class _ContiguousGradient(torch.autograd.Function):
    """Given a strided gradient, bmm copies and multiplies its matrices one at a time."""

    @staticmethod
    def forward(_context: object, x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def backward(_context: object, *gradients: Tensor) -> Tensor:
        return gradients[0].contiguous()
