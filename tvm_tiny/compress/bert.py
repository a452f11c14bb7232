"""The encoder of BERT and DistilBERT, in plain layers that can be pruned, cut and exported."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class Bert(nn.Module):
    """Without classes it has no head, and only `features` can be called. Every token is in the first segment."""

    def __init__(
        self,
        *,
        vocab_size: int,
        window: int,
        width: int,
        num_layers: int,
        heads: int,
        neurons: int,
        num_classes: int = 0,
        pooler_activation: type[nn.Module] = nn.ReLU,
        epsilon: float = 1e-12,
    ) -> None:
        super().__init__()
        self.dropout = 0.0  # of hidden states, while training
        self.tokens = nn.Embedding(vocab_size, width)
        self.positions = nn.Embedding(window, width)
        self.norm = nn.LayerNorm(width, epsilon)
        self.layers = nn.ModuleList(BertLayer(width, heads, neurons, epsilon) for _ in range(num_layers))
        if num_classes:
            self.pooler = nn.Linear(width, width)
            self.pooler_activation = pooler_activation()
            self.classifier = nn.Linear(width, num_classes)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        """Logits [batch, classes], from the first token."""
        return self.classify(self.features(input_ids, attention_mask))

    def embed(self, input_ids: Tensor) -> Tensor:
        x = self.norm(self.tokens(input_ids) + self.positions.weight[: input_ids.shape[1]])
        return functional.dropout(x, self.dropout, self.training)

    def features(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        """[batch, length, width]"""
        x = self.embed(input_ids)
        for layer in self.layers:
            x = layer(x, attention_mask, self.dropout)
        return x

    def classify(self, features: Tensor) -> Tensor:
        return self.classifier(self.pooler_activation(self.pooler(features[:, 0])))


class BertLayer(nn.Module):
    """After heads are cut out of the four attention layers, set `heads` to the number that remain."""

    def __init__(self, width: int, heads: int, neurons: int, epsilon: float) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.attention_output = (nn.Linear(width, width) for _ in range(4))
        self.attention_norm = nn.LayerNorm(width, epsilon)
        self.expand, self.contract = nn.Linear(width, neurons), nn.Linear(neurons, width)
        self.output_norm = nn.LayerNorm(width, epsilon)

    def forward(self, x: Tensor, attention_mask: Tensor, dropout: float = 0.0) -> Tensor:
        attended = self.attention_output(self.attend(x, attention_mask))
        x = self.attention_norm(x + functional.dropout(attended, dropout, self.training))
        fed = self.contract(self.activate(x))
        return self.output_norm(x + functional.dropout(fed, dropout, self.training))

    def attend(self, x: Tensor, attention_mask: Tensor) -> Tensor:
        """The heads' results side by side, which `attention_output` takes."""
        query, key, value = (
            layer(x).unflatten(2, (self.heads, -1)).transpose(1, 2) for layer in (self.query, self.key, self.value)
        )  # each [batch, heads, length, head width]
        scores = query @ key.transpose(2, 3) / math.sqrt(query.shape[-1])
        scores = scores.masked_fill(attention_mask[:, None, None, :] == 0, torch.finfo(scores.dtype).min)
        return (scores.softmax(-1) @ value).transpose(1, 2).flatten(2)

    def activate(self, x: Tensor) -> Tensor:
        """The neurons' values, which `contract` takes."""
        return functional.gelu(self.expand(x))
