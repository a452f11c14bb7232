"""What a student learns from: windows of real and of sampled text, each with its teachers' view of it."""

from collections.abc import Iterator, Sequence

import torch
from stories import CONTEXT
from torch import Tensor
from torch.nn import functional
from training import random_windows

from tvm_tiny.compress.precision import fast_products
from tvm_tiny.models import GPT

_READ_AT_ONCE, _SAMPLED_AT_ONCE = 16, 64  # windows
_PROMPT = 4  # real tokens that start a sampled window


class Lessons:
    """Teaches the mean of the teachers' probabilities. Keeps their features, from which one product gives logits."""

    @torch.no_grad()
    def __init__(self, teachers: Sequence[GPT], ids: Tensor, real: int, sampled: int, label_weight: float) -> None:
        """`real` and `sampled` count windows. `label_weight` is the real next token's share of a target."""
        self._tables = [teacher.tokens.weight.detach() for teacher in teachers]
        self.windows = windows = random_windows(ids, real + sampled)
        width = self._tables[0].shape[1]
        self._features = features = torch.empty(len(windows), len(teachers), CONTEXT, width, dtype=torch.bfloat16)
        with fast_products():
            for text, seen in zip(*(each[:real].split(_READ_AT_ONCE) for each in (windows, features)), strict=True):
                seen.copy_(torch.stack([teacher.features(text[:, :-1]) for teacher in teachers], 1))
            for first in range(real, len(windows), _SAMPLED_AT_ONCE):
                self._sample(teachers, *(each[first : first + _SAMPLED_AT_ONCE] for each in (windows, features)))
        self._label_weights = (torch.arange(len(windows)) < real) * label_weight
        self._queue = torch.zeros(0, dtype=torch.long)

    def loss(self, student: GPT, count: int) -> Tensor:
        """Not the cross-entropy of the next windows, but a far cheaper sum that has the same gradient."""
        if len(self._queue) < count:
            self._queue = torch.randperm(len(self.windows))
        chosen, self._queue = self._queue[:count], self._queue[count:]
        windows, weights = self.windows[chosen], self._label_weights[chosen, None, None]
        with fast_products():
            logits = student(windows[:, :-1])
            with torch.no_grad():
                errors, weights = logits.softmax(2), weights.to(logits.dtype)
                for taught in self._probabilities(self._features[chosen]):
                    errors.addcmul_(taught, (weights - 1) / len(self._tables))
                errors.scatter_add_(2, windows[:, 1:, None], -weights.expand(-1, CONTEXT, 1))
        return (logits * errors).sum() / (count * CONTEXT)

    def _probabilities(self, features: Tensor) -> Iterator[Tensor]:
        """Each teacher's, from features [windows, teachers, ..., width]."""
        for seen, table in zip(features.unbind(1), self._tables, strict=True):
            yield functional.linear(seen.float(), table).softmax(-1)

    def _sample(self, teachers: Sequence[GPT], windows: Tensor, features: Tensor) -> None:
        """Rewrites each window after its prompt."""
        for place, seen in enumerate(zip(*(_read_stepwise(teacher, windows) for teacher in teachers), strict=True)):
            features[:, :, place] = torch.stack(seen, 1)
            if place + 1 >= _PROMPT:
                totals = torch.stack(list(self._probabilities(features[:, :, place]))).float().sum(0).cumsum(1)
                windows[:, place + 1] = torch.searchsorted(totals, torch.rand(len(windows), 1) * totals[:, -1:])[:, 0]


def _read_stepwise(model: GPT, windows: Tensor) -> Iterator[Tensor]:
    """Yields the features of a place at a time, over cached keys and values, so the next token may yet be written."""
    caches: list[Tensor] = []  # [keys or values, windows, heads, CONTEXT, head width]
    for place in range(CONTEXT):
        x = model.tokens(windows[:, place]) + model.positions.weight[place]
        for index, layer in enumerate(model.layers.children()):
            part, head_width = dict(layer.named_children()), layer.head_width
            assert isinstance(head_width, int)
            stacked = part["query_key_value"](part["attention_norm"](x)).view(len(x), 3, -1, head_width).movedim(1, 0)
            if place == 0:
                caches.append(torch.empty(2, len(x), stacked.shape[2], CONTEXT, head_width))
            caches[index][:, :, :, place] = stacked[1:]
            with torch.autocast("cpu", enabled=False):
                keys, values = caches[index][:, :, :, : place + 1]
                attended = functional.scaled_dot_product_attention(stacked[0, :, :, None].float(), keys, values)
            x = x + part["attention_output"](attended.flatten(1))
            x = x + part["contract"](functional.gelu(part["expand"](part["feed_forward_norm"](x)), approximate="tanh"))
        yield model.norm(x)
