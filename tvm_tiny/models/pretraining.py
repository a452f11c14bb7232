"""Masked-token and next-sentence pretraining, as in the EmbBERT-Q paper (section 4.2)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from .embbert import EmbBERT

_CHOSEN = 1 / 6  # of the tokens
_MASKED, _RANDOM = 0.7, 0.15  # of those; the rest stay as they are


class EmbBERTPretraining(nn.Module):
    """Two heads on an EmbBERT, which are thrown away once it is pretrained.

    Args:
        model: Made with `num_segments=2`. It is trained in place, but for its classifier.
        mask_id: The token that stands for a hidden one. Id 0 is padding.
    """

    def __init__(self, model: EmbBERT, *, mask_id: int) -> None:
        super().__init__()
        tokens, segments, width = model.embedder.tokens, model.embedder.segments, model.classifier.in_features
        if segments is None or segments.num_embeddings < 2:
            raise ValueError("pretraining takes pairs of sentences; make the model with num_segments=2")
        if not 0 < mask_id < tokens.num_embeddings:
            raise ValueError(f"mask_id is {mask_id}; give an id from 1 to {tokens.num_embeddings - 1}")
        self.model, self.mask_id = model, mask_id
        self.token_head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, tokens.embedding_dim))
        self.token_bias = nn.Parameter(torch.zeros(tokens.num_embeddings))
        self.sentence_head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2))

    def forward(self, sentences: Sequence[Sequence[int]], following: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
        """Return the masked-token and next-sentence losses, given the token ids of sentences and of those after them.

        Half the pairs get another pair's second sentence, so draw a batch from all over the text.
        """
        count, table = len(sentences), self.model.embedder.tokens.weight
        if count < 2 or len(following) != count:
            raise ValueError("give two or more sentences, and the one that follows each")
        is_swapped = torch.randperm(count) < count // 2
        seconds = (torch.arange(count) + is_swapped * torch.randint(1, count, (count,))) % count
        pairs = [self._join(first, following[index]) for first, index in zip(sentences, seconds.tolist(), strict=True)]
        ids, segment_ids = nn.utils.rnn.pad_sequence(pairs, batch_first=True).to(table.device).unbind(2)

        is_chosen = (torch.rand_like(ids, dtype=torch.float) < _CHOSEN) & (ids > 0)
        fate = torch.rand_like(ids, dtype=torch.float)
        replacements = torch.where(fate < _MASKED, self.mask_id, torch.randint_like(ids, 1, len(table)))
        hidden = torch.where(is_chosen & (fate < _MASKED + _RANDOM), replacements, ids)
        features, mean = self.model._encode(hidden, ids > 0, segment_ids)
        logits = functional.linear(self.token_head(features[is_chosen]), table, self.token_bias)
        token_loss = functional.cross_entropy(logits, ids[is_chosen], reduction="sum") / max(len(logits), 1)
        return token_loss, functional.cross_entropy(self.sentence_head(mean), is_swapped.long().to(table.device))

    def _join(self, first: Sequence[int], second: Sequence[int]) -> Tensor:
        """[length, (token, segment)]. The longer sentence is cut first."""
        window = self.model.embedder.positions.num_embeddings
        first = first[: max(window // 2, window - len(second))]
        pair = [(token, 0) for token in first] + [(token, 1) for token in second[: window - len(first)]]
        return torch.tensor(pair or [(0, 0)])
