"""A GPT-2 whose layers may each have their own number of heads and neurons, as they do after pruning."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from tvm_tiny import InputError

_GPT2_MODULES = {
    "ln_1": "attention_norm",
    "attn.c_attn": "query_key_value",
    "attn.c_proj": "attention_output",
    "ln_2": "feed_forward_norm",
    "mlp.c_fc": "expand",
    "mlp.c_proj": "contract",
}
_DEVIATION = 0.02  # of new weights


class GPT(nn.Module):
    """A decoder whose token table is also its output layer, with about 941,000 parameters at the default size.

    Args:
        vocab_size: Rows of the token table.
        context: Most tokens in one input.
        width: Channels between the layers.
        head_width: Channels of each attention head.
        heads: The number of heads in each layer.
        neurons: The width of each layer's feed-forward block.
        dropout: The share dropped, in training, from the embeddings and from what each block adds, to 1/256.
    """

    def __init__(
        self,
        *,
        vocab_size: int = 1024,
        context: int = 128,
        width: int = 128,
        head_width: int = 32,
        heads: Sequence[int] = (4, 4, 4, 4),
        neurons: Sequence[int] = (512, 512, 512, 512),
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        if len(heads) != len(neurons) or min([*heads, *neurons], default=0) < 1:
            raise InputError(
                f"The heads are {list(heads)} and the neurons {list(neurons)}. Give each layer at least one of both."
            )
        self.tokens = nn.Embedding(vocab_size, width)
        self.positions = nn.Embedding(context, width)
        self.dropout = _Dropout(dropout)
        self.layers = nn.ModuleList(
            _Layer(width, head_width, *sizes, dropout) for sizes in zip(heads, neurons, strict=True)
        )
        self.norm = nn.LayerNorm(width)
        for name, parameter in self.named_parameters():
            if parameter.ndim == 2:
                is_added = name.endswith(("attention_output.weight", "contract.weight"))
                nn.init.normal_(parameter, std=_DEVIATION / math.sqrt(2 * len(heads) if is_added else 1))
            elif name.endswith("bias"):
                nn.init.zeros_(parameter)

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor], *, head_width: int, context: int | None = None) -> "GPT":
        """Return a model, in evaluation mode, of whatever sizes these weights have.

        Args:
            weights: The `state_dict` of a finalised GPT, or the tensors of a Hugging Face GPT-2 model.
            head_width: Which the weights do not tell: 64 in every published GPT-2.
            context: Keeps only this many positions.
        """
        try:
            named = dict(weights) if "tokens.weight" in weights else _renamed_from_gpt2(weights)
            count = sum(name.endswith(".expand.weight") for name in named)
            joined = [named[f"layers.{index}.attention_output.weight"].shape[1] for index in range(count)]
            (vocab_size, width), positions = named["tokens.weight"].shape, named["positions.weight"]
        except KeyError as error:
            raise InputError(f"The weights lack {error}. Give those of a finalised GPT or of a GPT-2.") from None
        if head_width < 1 or any(channels % head_width for channels in joined):
            raise InputError(f"Attention is {joined} wide, which is not whole heads of {head_width}. Check head_width.")
        if context is not None and not 0 < context <= len(positions):
            raise InputError(f"The weights have {len(positions)} positions. Give a context from 1 to that.")
        named["positions.weight"] = positions[:context]
        model = cls(
            vocab_size=vocab_size,
            context=context or len(positions),
            width=width,
            head_width=head_width,
            heads=[channels // head_width for channels in joined],
            neurons=[len(named[f"layers.{index}.expand.weight"]) for index in range(count)],
        )
        try:
            model.load_state_dict(named)
        except RuntimeError as error:
            raise InputError(f"These are not the weights of a finalised GPT or of a GPT-2. {error}") from None
        return model.eval()

    def forward(self, input_ids: Tensor) -> Tensor:
        """Return each position's logits for the next token, [batch, length, vocab_size], for ids [batch, length]."""
        return functional.linear(self.features(input_ids), self.tokens.weight)

    def features(self, input_ids: Tensor) -> Tensor:
        """Return what the output layer takes, [batch, length, width]: a far smaller thing to keep than the logits."""
        length, context = input_ids.shape[1], self.positions.num_embeddings
        if length > context:
            raise InputError(f"The input has {length} tokens, but the context is {context}. Cut it shorter.")
        places = torch.arange(length, device=input_ids.device)
        x = self.dropout(self.tokens(input_ids) + self.positions(places))
        mask = torch.where(places > places[:, None], -math.inf, 0.0)  # [queries, keys]
        for layer in self.layers:
            x = layer(x, mask)
        return self.norm(x)


class _Layer(nn.Module):
    def __init__(self, width: int, head_width: int, heads: int, neurons: int, dropout: float) -> None:
        super().__init__()
        self.head_width = head_width
        self.attention_norm = nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, 3 * heads * head_width)
        self.attention_output = nn.Linear(heads * head_width, width)
        self.feed_forward_norm = nn.LayerNorm(width)
        self.expand = nn.Linear(width, neurons)
        self.contract = nn.Linear(neurons, width)
        self.dropout = _Dropout(dropout)

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        # The number of heads follows from the layers' sizes, so nothing needs telling when some are removed.
        stacked = self.query_key_value(self.attention_norm(x)).chunk(3, dim=2)
        query, key, value = (each.unflatten(2, (-1, self.head_width)).transpose(1, 2) for each in stacked)
        # On a CPU in bfloat16 this trains several times as fast as scaled_dot_product_attention.
        scores = (query * self.head_width**-0.5) @ key.transpose(2, 3)
        attended = (scores + mask.to(scores.dtype)).softmax(3) @ value
        x = x + self.dropout(self.attention_output(attended.transpose(1, 2).flatten(2)))
        expanded = self.expand(self.feed_forward_norm(x))
        # GPT-2's is the tanh form. The exact one is faster, and bfloat16 is too coarse to tell them apart.
        fired = functional.gelu(expanded, approximate="none" if expanded.dtype == torch.bfloat16 else "tanh")
        return x + self.dropout(self.contract(fired))


class _Dropout(nn.Dropout):
    """Draws a random byte for each value, since drawing a float costs a sixth of a training step on a CPU."""

    def forward(self, x: Tensor) -> Tensor:
        dropped = min(round(self.p * 256), 255)
        if not self.training or not dropped:
            return x
        words = torch.empty(math.ceil(x.numel() / 8), dtype=torch.int64, device=x.device).random_(-(2**63), None)
        is_kept = words.view(torch.uint8)[: x.numel()].view(x.shape) >= dropped
        return x * is_kept.to(x.dtype) * (256 / (256 - dropped))


def _renamed_from_gpt2(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    given = {name.removeprefix("transformer."): tensor for name, tensor in weights.items()}
    if "lm_head.weight" in given and not given["lm_head.weight"].equal(given["wte.weight"]):
        raise InputError("This model's output layer is not its token table. Give one with tied embeddings.")
    named = {"tokens.weight": given["wte.weight"], "positions.weight": given["wpe.weight"]}
    named |= {f"norm.{kind}": given[f"ln_f.{kind}"] for kind in ("weight", "bias")}
    for index in range(sum(name.endswith(".ln_1.weight") for name in given)):
        for theirs, ours in _GPT2_MODULES.items():
            for kind in ("weight", "bias"):
                # GPT-2 keeps its matrices as [inputs, outputs].
                named[f"layers.{index}.{ours}.{kind}"] = given[f"h.{index}.{theirs}.{kind}"].t()
    return named
