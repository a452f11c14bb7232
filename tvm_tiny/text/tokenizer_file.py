"""Reads a tokenizer.json of format 1.0 or 2.0."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvm_tiny.errors import InputError

from .components import flatten, normaliser_stages, piece_stages, pre_tokenizer_stages
from .refusal import Unsupported
from .stages import AddedToken, AddedTokens, Normaliser, Stage
from .token_texts import Decoding, read_decoder
from .vocabulary import BytePairs, WordPiece, read_vocabulary, whole_number

_KEYS = {
    "version", "truncation", "padding", "role_to_token", "added_tokens", "normalizer", "piece_normalizer",
    "pre_tokenizer", "post_processor", "decoder", "model",
}  # fmt: skip
# Where a file does not say which token has a role, the first of these names that it has.
_PAD_NAMES = ("[PAD]", "<pad>", "<|pad|>", "<|padding|>")
_END_NAMES = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "<|eos|>", "[EOS]", "<|im_end|>", "[SEP]")


@dataclass(frozen=True)
class Padding:
    id: int
    length: int  # 0 for the text's own
    multiple: int
    left: bool


@dataclass(frozen=True)
class TokenizerSpec:
    file_name: str
    stages: tuple[Stage, ...]
    model: WordPiece | BytePairs
    before: tuple[int, ...]  # the template's ids around the text
    after: tuple[int, ...]
    truncated_length: int | None
    padding: Padding | None
    decoding: Decoding
    pad_id: int | None
    end_id: int | None

    @property
    def vocab_size(self) -> int:
        return max(self.decoding.texts) + 1


def read_tokenizer(path: str | os.PathLike[str]) -> TokenizerSpec:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The tokenizer is a {type(path).__name__}. Save it, and give the path of its tokenizer.json.")
    file = Path(path)
    try:
        file = file / "tokenizer.json" if file.is_dir() else file
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Give the path of a tokenizer.json.") from None
    try:
        return _read(json.loads(content), file.name)  # which knows a BOM and UTF-16
    except Unsupported as error:
        raise InputError(
            f"{file} has {error}. The C tokenizer cannot reproduce that: take it out of the tokenizer, "
            "or compile without one and give the model ids."
        ) from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"{file} is not a usable tokenizer.json: {detail}. Save it again with Hugging Face's tokenizers."
        ) from None


def _read(file: Any, name: str) -> TokenizerSpec:
    if not isinstance(file, dict) or not isinstance(file.get("model"), dict):
        raise ValueError("it has no 'model'")
    if file.get("version", "1.0") not in ("1.0", "2.0"):
        raise Unsupported(f"the format version {file['version']!r}")
    if unknown := sorted(key for key, value in file.items() if key not in _KEYS and value is not None):
        raise Unsupported(f"the part {unknown[0]!r}")
    splitters = flatten(file.get("pre_tokenizer"), "pretokenizers")
    byte_level = bool(file["model"].get("byte_level")) or any(part["type"] == "ByteLevel" for part in splitters)
    model = read_vocabulary(file["model"], byte_level)
    normalisers = list(normaliser_stages(file.get("normalizer")))
    raw, normalised, named = _read_added_tokens(file.get("added_tokens") or [], model, normalisers)
    stages = (
        *([AddedTokens("added tokens", raw)] if raw else []),
        *normalisers,
        *([AddedTokens("normalised added tokens", normalised)] if normalised else []),
        *piece_stages(file.get("piece_normalizer")),
        *pre_tokenizer_stages(splitters),
    )
    decoding = read_decoder(file.get("decoder"), model, raw + normalised)
    before, after = _read_template(file.get("post_processor"))
    padding = _read_padding(file.get("padding"))
    for token_id in (*before, *after, *([padding.id] if padding else [])):
        if type(token_id) is not int or token_id not in decoding.texts:
            raise ValueError(f"its template or padding has the id {token_id!r}, which no token has")

    def with_role(role: str, names: Iterable[str]) -> int | None:
        stated = (file.get("role_to_token") or {}).get(role)
        return next((named[x] for x in (stated, *names) if x in named), None)

    return TokenizerSpec(
        file_name=name,
        stages=stages,
        model=model,
        before=before,
        after=after,
        truncated_length=_read_truncation(file.get("truncation"), len(before + after)),
        padding=padding,
        decoding=decoding,
        pad_id=padding.id if padding else with_role("pad_token", _PAD_NAMES),
        end_id=with_role("eos_token", _END_NAMES),
    )


def _read_added_tokens(
    entries: Any, model: WordPiece | BytePairs, normalisers: Sequence[Normaliser]
) -> tuple[tuple[AddedToken, ...], tuple[AddedToken, ...], dict[str, int]]:
    """Those found in the raw text, those found after normalising, and the id of every token by its content."""
    named, taken = dict(model.tokens), set(model.tokens.values())
    groups: tuple[dict[str, AddedToken], ...] = ({}, {})
    for entry in entries:
        content = text = entry["content"]
        if not content.encode():
            continue
        if content not in named:  # tokenizers numbers them itself, whatever the file says
            if len(named) in taken:
                raise ValueError(f"the added token {content!r} would get the id of another")
            named[content] = len(named)
        special = bool(entry.get("special"))
        normalised = bool(entry.get("normalized", not special))
        for stage in normalisers if normalised else ():
            text = stage.apply(text)
        flags = (bool(entry.get(key)) for key in ("lstrip", "rstrip", "single_word"))
        token = AddedToken(named[content], text, special, *flags)
        if not text or groups[normalised].get(text, token).id != token.id:
            raise Unsupported(f"the added token {content!r}, which normalises to nothing or to another")
        groups[normalised][text] = token
    return tuple(groups[0].values()), tuple(groups[1].values()), named


def _read_template(processor: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    parts = [
        part for part in flatten(processor, "processors") if part["type"] != "ByteLevel"
    ]  # that only trims offsets
    if not parts:
        return (), ()
    part = parts[0]
    if len(parts) > 1:
        raise Unsupported(f"the post-processor {parts[1]['type']} after {part['type']}")
    if part["type"] in ("BertProcessing", "RobertaProcessing"):
        return (part["cls"][1],), (part["sep"][1],)
    if part["type"] != "TemplateProcessing":
        raise Unsupported(f"the post-processor {part['type']}")
    sides: list[list[int]] = [[]]
    for entry in part["single"]:
        piece = entry.get("SpecialToken") or entry.get("Sequence") or entry
        if piece.get("type_id"):
            raise Unsupported("a template that gives one text a type id other than 0")
        if "SpecialToken" in entry:
            sides[-1] += part["special_tokens"][piece["id"]]["ids"]
        elif "ids" in entry:
            sides[-1] += entry["ids"]
        else:
            sides.append([])
    if len(sides) != 2:
        raise Unsupported("a template that does not hold the text exactly once")
    return tuple(sides[0]), tuple(sides[1])


def _read_truncation(truncation: Any, template_length: int) -> int | None:
    if truncation is None:
        return None
    if truncation.get("direction", "Right") != "Right" or truncation.get("strategy") == "OnlySecond":
        raise Unsupported("truncation from the left, or of a second text only")
    return max(whole_number(truncation, "max_length"), template_length)


def _read_padding(padding: Any) -> Padding | None:
    if padding is None:
        return None
    return Padding(
        id=padding["pad_id"],
        length=0 if padding["strategy"] == "BatchLongest" else whole_number(padding["strategy"], "Fixed"),
        multiple=whole_number(padding, "pad_to_multiple_of") if padding.get("pad_to_multiple_of") else 1,
        left=padding.get("direction") == "Left",
    )
