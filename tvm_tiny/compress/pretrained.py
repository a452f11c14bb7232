"""A pretrained BERT or DistilBERT and its tokenizer, from a folder or from Hugging Face."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers
from torch import Tensor, nn

from tvm_tiny import InputError

from .bert import Bert
from .precision import fast_products
from .tokenizer import runnable

_BATCH_TOKENS = 2048
_SPECIAL_TOKENS = ("[CLS]", "[SEP]", "[UNK]")
# Each of Bert's sizes, by its name in the configuration of a BERT and of a DistilBERT.
_SIZES = {
    "vocab_size": ("vocab_size", "vocab_size"),
    "window": ("max_position_embeddings", "max_position_embeddings"),
    "width": ("hidden_size", "dim"),
    "num_layers": ("num_hidden_layers", "n_layers"),
    "heads": ("num_attention_heads", "n_heads"),
    "neurons": ("intermediate_size", "hidden_dim"),
}
# Applied in order, to turn either family's names for its weights into Bert's.
_RENAMINGS = {
    r"^(distil)?bert\.": "",
    r"^(encoder|transformer)\.layer\.": "layers.",
    r"^embeddings\.word_embeddings": "tokens",
    r"^embeddings\.position_embeddings": "positions",
    r"^embeddings\.LayerNorm": "norm",
    r"attention\.(self\.query|q_lin)": "query",
    r"attention\.(self\.key|k_lin)": "key",
    r"attention\.(self\.value|v_lin)": "value",
    r"attention\.(output\.dense|out_lin)": "attention_output",
    r"attention\.output\.LayerNorm|sa_layer_norm": "attention_norm",
    r"intermediate\.dense|ffn\.lin1": "expand",
    r"output\.dense|ffn\.lin2": "contract",
    r"output\.LayerNorm|output_layer_norm": "output_norm",
    r"^(pooler\.dense|pre_classifier)": "pooler",
    r"\.gamma$": ".weight",
    r"\.beta$": ".bias",
}


@dataclass(frozen=True)
class Pretrained:
    model: Bert
    tokenizer: Any  # gives word pieces, without [CLS] and [SEP]
    labels: list[str]  # in the order of the logits; none for a bare encoder

    def encode(self, texts: Sequence[str]) -> list[list[int]]:
        """Between [CLS] and [SEP], and cut to the model's window."""
        first, last = self.tokenizer.token_to_id("[CLS]"), self.tokenizer.token_to_id("[SEP]")
        most = self.model.positions.num_embeddings - 2
        return [[first, *self.tokenizer.encode(text).ids[:most], last] for text in texts]

    def __call__(self, texts: Sequence[str]) -> Tensor:
        """A classifier's logits."""
        return self._in_batches(self.model, texts)

    def mean_features(self, texts: Sequence[str]) -> Tensor:
        """[texts, width]: the mean of the last layer over each text's tokens."""

        def mean(input_ids: Tensor, mask: Tensor) -> Tensor:
            return (self.model.features(input_ids, mask) * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)

        return self._in_batches(mean, texts)

    @torch.no_grad()
    def _in_batches(self, function: Callable[[Tensor, Tensor], Tensor], texts: Sequence[str]) -> Tensor:
        """Texts of like length go together, so that little time is spent on padding."""
        encoded = self.encode(texts)
        order = sorted(range(len(encoded)), key=lambda row: -len(encoded[row]))
        results, start = [], 0
        with fast_products():
            while start < len(order):
                rows = order[start : start + max(_BATCH_TOKENS // len(encoded[order[start]]), 1)]
                results.append(function(*pad([encoded[row] for row in rows])).float())
                start += len(rows)
        return torch.cat(results)[torch.tensor(order).argsort()]


def pad(encoded: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
    """`input_ids` and `attention_mask`, padded on the right to the longest."""
    lengths = torch.tensor([len(ids) for ids in encoded])
    longest = int(lengths.max())
    input_ids = torch.tensor([[*ids, *[0] * (longest - len(ids))] for ids in encoded])
    return input_ids, (torch.arange(longest) < lengths[:, None]).long()


def load_pretrained(name: str) -> Pretrained:
    """`name` is a folder, or else a model on Hugging Face, with config.json, model.safetensors and vocab.txt."""
    try:
        config = json.loads(_find(name, "config.json").read_bytes())
        family = config.get("model_type")
        if family not in ("bert", "distilbert"):
            raise InputError(f"{name} is a model of the type {family!r}. Give a BERT or a DistilBERT.")
        variant = config.get("hidden_act", config.get("activation")), config.get("position_embedding_type", "absolute")
        if variant != ("gelu", "absolute"):
            raise InputError(f"{name} has {variant[0]} and {variant[1]} positions. Give one with gelu and absolute.")
        weights = {_rename(key): value.float() for key, value in load_file(_find(name, "model.safetensors")).items()}
        is_classifier = any(each.endswith("ForSequenceClassification") for each in config.get("architectures") or ())
        classes = len(weights["classifier.weight"]) if is_classifier else 0
        labels = [config.get("id2label", {}).get(str(index), f"LABEL_{index}") for index in range(classes)]
        return Pretrained(_build(config, weights, classes), _load_tokenizer(name), labels)
    except InputError:
        raise
    except (AttributeError, KeyError, RuntimeError, SafetensorError, TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise InputError(f"{name} is damaged or incomplete ({cause}). Save or download it again.") from error


def _build(config: dict[str, Any], weights: dict[str, Tensor], classes: int) -> Bert:
    is_distilled = config["model_type"] == "distilbert"
    with torch.device("meta"):
        model = Bert(
            **{size: config[keys[is_distilled]] for size, keys in _SIZES.items()},
            num_classes=classes,
            pooler_activation=nn.ReLU if is_distilled else nn.Tanh,
            epsilon=config.get("layer_norm_eps", 1e-12),
        )
    if not is_distilled:
        weights["positions.weight"] = (
            weights["positions.weight"] + weights["embeddings.token_type_embeddings.weight"][0]
        )
    model.load_state_dict({key: weights[key] for key in model.state_dict()}, assign=True)
    return model.eval()


def _load_tokenizer(name: str) -> Any:
    pieces = _find(name, "vocab.txt").read_text(encoding="utf-8").removesuffix("\n").split("\n")
    vocab = {piece: index for index, piece in enumerate(pieces)}
    if missing := [token for token in _SPECIAL_TOKENS if token not in vocab]:
        raise InputError(f"The vocab.txt of {name} lacks {missing[0]}. Give a model with BERT's word pieces.")
    options = json.loads(_find(name, "tokenizer_config.json").read_bytes())
    tokenizer = Tokenizer(models.WordPiece(vocab, unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.BertNormalizer(
        handle_chinese_chars=options.get("tokenize_chinese_chars", True),
        strip_accents=options.get("strip_accents"),
        lowercase=options.get("do_lower_case", True),
    )
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    return runnable(tokenizer)


def _rename(key: str) -> str:
    for pattern, replacement in _RENAMINGS.items():
        key = re.sub(pattern, replacement, key)
    return key


def _find(name: str, file: str) -> Path:
    if Path(name).is_dir():
        if not Path(name, file).is_file():
            raise InputError(f"{name} has no {file}. Give a folder with a BERT or DistilBERT and its tokenizer.")
        return Path(name, file)
    if Path(name).exists() or not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name):
        raise InputError(f"{name!r} is neither a folder nor the name of a model on Hugging Face. Check it.")
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, file))
    except Exception as error:  # the client raises its own errors, and those of whichever HTTP library it uses
        raise InputError(
            f"{name} is not a folder, and its {file} cannot be had from Hugging Face ({type(error).__name__}). "
            "Check the name and the connection, or give a folder that holds the model."
        ) from error
