"""Small language models in the styles of GPT-2 and Llama, and the ways in which people export them."""

import io
import warnings

import numpy as np
import onnx
import torch
from torch import nn
from torch.nn import functional

VOCABULARY, WIDTH, HEADS, POSITIONS = 50, 32, 4, 40
DEPTH = WIDTH // HEADS


class LanguageModel(nn.Module):
    """Takes ids, and by name a mask, positions and a past. Returns logits, and with a past the next one."""

    cache_heads = HEADS

    def __init__(self, layers=1, window=None):
        super().__init__()
        torch.manual_seed(0)
        self.window, self.embedding = window, nn.Embedding(VOCABULARY, WIDTH)
        self.layers, self.norm = nn.ModuleList(self.layer() for _ in range(layers)), self.new_norm()
        self.embedding.weight.data *= 0.3
        for name, parameter in self.named_parameters():
            if "norm" in name:
                parameter.data += 0.2 * torch.randn_like(parameter)
            elif "layers" in name:  # so that the next token is not simply the last
                parameter.data *= 2

    def layer(self):
        projections = nn.Linear(WIDTH, WIDTH + 2 * self.cache_heads * DEPTH)
        parts = {"norm_1": self.new_norm(), "qkv": projections, "out": nn.Linear(WIDTH, WIDTH)}
        return nn.ModuleDict(parts | {"norm_2": self.new_norm(), **self.new_feed_forward()})

    def forward(self, input_ids, attention_mask=None, position_ids=None, start_pos=None, past=()):
        count, before = input_ids.shape[1], past[0].shape[2] if past else 0
        if position_ids is None:
            position_ids = torch.arange(count)[None] + (before if start_pos is None else start_pos)
        behind = torch.arange(before, before + count)[:, None] - torch.arange(before + count)
        seen = self.seen(behind) if attention_mask is None else self.seen(behind) & (attention_mask != 0)
        x, present = self.embed(input_ids, position_ids), []
        for index, layer in enumerate(self.layers):
            heads = layer.qkv(layer.norm_1(x)).reshape(1, count, -1, DEPTH).transpose(1, 2)
            query, key, value = heads.split([HEADS, self.cache_heads, self.cache_heads], 1)
            query, key = self.turn(query, position_ids), self.turn(key, position_ids)
            if past:
                key, value = torch.cat([past[2 * index], key], 2), torch.cat([past[2 * index + 1], value], 2)
                present += [self.kept(key), self.kept(value)]
            x = x + layer.out(self.attend(query, key, value, seen).transpose(1, 2).reshape(1, count, WIDTH))
            x = x + self.feed_forward(layer, layer.norm_2(x))
        return self.head(self.norm(x)), *present

    def seen(self, behind):
        return (behind >= 0) & (behind < self.window) if self.window else behind >= 0

    def attend(self, query, key, value, seen):
        return (query @ key.transpose(2, 3) / DEPTH**0.5).masked_fill(~seen, -torch.inf).softmax(-1) @ value

    def kept(self, joined):
        return joined

    def head(self, x):
        return x @ self.embedding.weight.T

    def logits(self, ids):
        with torch.no_grad():
            return self(torch.tensor(np.reshape(ids, (1, -1))))[0].numpy()


class Gpt2(LanguageModel):
    def __init__(self, **options):
        super().__init__(**options)
        self.places = nn.Embedding(POSITIONS, WIDTH)
        self.places.weight.data *= 0.3

    def new_norm(self):
        return nn.LayerNorm(WIDTH)

    def new_feed_forward(self):
        return {"up": nn.Linear(WIDTH, 48), "down": nn.Linear(48, WIDTH)}

    def embed(self, ids, positions):
        return self.embedding(ids) + self.places(positions)

    def turn(self, x, positions):
        return x

    def feed_forward(self, layer, x):
        return layer.down(functional.gelu(layer.up(x), approximate="tanh"))


class RmsNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(WIDTH))

    def forward(self, x):
        return self.weight * (x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-6))


class Llama(LanguageModel):
    cache_heads = 2

    def new_norm(self):
        return RmsNorm()

    def new_feed_forward(self):
        sizes = {"gate": (WIDTH, 48), "up": (WIDTH, 48), "down": (48, WIDTH)}
        return {name: nn.Linear(*size, bias=False) for name, size in sizes.items()}

    def embed(self, ids, positions):
        return self.embedding(ids)

    def turn(self, x, positions):
        angles = positions[..., None].float() * 100 ** -(torch.arange(DEPTH) % (DEPTH // 2) * 2 / DEPTH)
        return x * angles.cos() + torch.cat([-x[..., DEPTH // 2 :], x[..., : DEPTH // 2]], -1) * angles.sin()

    def attend(self, query, key, value, seen):
        key, value = (x[:, :, None].expand(-1, -1, 2, -1, -1).reshape(1, HEADS, -1, DEPTH) for x in (key, value))
        return functional.scaled_dot_product_attention(query, key, value, seen)

    def feed_forward(self, layer, x):
        return layer.down(functional.silu(layer.gate(x)) * layer.up(x))


class _Positional(nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        return self.model(**dict(zip(self.names, inputs, strict=False)), past=inputs[len(self.names) :])


def export(model, *others, length=None, past=0):
    """`others` name the inputs beside the ids. A `length` or `past` of None is an open axis; a past of 0 is none."""
    count, before = length or 3, 5 if past is None else past
    examples = {
        "input_ids": torch.zeros(1, count, dtype=torch.long),
        "attention_mask": torch.ones(1, before + count, dtype=torch.long),
        "position_ids": torch.arange(before, before + count)[None],
        "start_pos": torch.tensor([before]),
    }
    names = ["input_ids", *others]
    pasts = {f"past_{i}": torch.zeros(1, model.cache_heads, before, DEPTH) for i in range(2 * len(model.layers))}
    inputs = {name: examples[name] for name in names} | (pasts if before else {})
    axes = {name: {2: "past"} for name in pasts if past is None}
    axes |= {name: {1: "length"} for name in ("input_ids", "position_ids") if length is None}
    axes |= {"attention_mask": {1: "total"}} if axes else {}
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # the older exporter is ten times as fast
        torch.onnx.export(
            _Positional(model, names).eval(),
            tuple(inputs.values()),
            file,
            input_names=list(inputs),
            output_names=["logits"],
            dynamic_axes=axes,
            opset_version=17,
            dynamo=False,
        )
    return onnx.load_from_string(file.getvalue())


class RepeatedLlama(Llama):
    """As the first Llama code: neighbours turn together, and `repeat_interleave` shares the keys."""

    def turn(self, x, positions):
        angles = positions[..., None] * 0.3 ** torch.arange(4)
        real, imaginary = x.reshape(*x.shape[:3], 4, 2).unbind(4)
        turned = real * angles.cos() - imaginary * angles.sin(), real * angles.sin() + imaginary * angles.cos()
        return torch.stack(turned, -1).flatten(3)

    def attend(self, query, key, value, seen):
        key, value = (x.repeat_interleave(2, 1) for x in (key, value))
        scores = torch.einsum("bhqd,bhkd->bhqk", query, key) * 0.3 - 1e9 * (~seen).float()
        return torch.max(scores, torch.tensor(torch.finfo(torch.float32).min)).softmax(-1) @ value


class FoldedLlama(Llama):
    """The query heads of a group are rows of one head."""

    def attend(self, query, key, value, seen):
        mixed = LanguageModel.attend(self, query.reshape(1, 2, -1, DEPTH), key, value, seen.repeat(2, 1))
        return mixed.reshape(1, HEADS, -1, DEPTH)


class RollingLlama(FoldedLlama):
    """It has no window but that of the past that it returns."""

    def kept(self, joined):
        return joined[:, :, -4:]


class FirstGpt(Gpt2):
    """It masks by arithmetic, and gives the last position's logits alone."""

    def attend(self, query, key, value, seen):
        return (query @ key.transpose(2, 3) * 0.3 * seen.float() - 1e4 * (1 - seen.float())).softmax(-1) @ value

    def head(self, x):
        return super().head(x[:, -1])


class StaticGpt2(Gpt2):
    """For one token after a past of fixed length, which is filled from the left."""

    def embed(self, ids, positions):
        self.position = positions
        return super().embed(ids, positions)

    def attend(self, query, key, value, seen):
        places = torch.arange(key.shape[2])
        return super().attend(query, key, value, (places < self.position) | (places == key.shape[2] - 1))
