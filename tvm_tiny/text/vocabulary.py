"""The `model` of a tokenizer.json: its tokens, and how a word becomes them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from . import unicode
from .refusal import Unsupported

MOST_IDS = 1 << 21


@dataclass(frozen=True)
class WordPiece:
    tokens: Mapping[str, int]
    unknown_id: int
    prefix: str  # of a token that continues a word
    most_characters: int  # a longer word is unknown


@dataclass(frozen=True)
class BytePairs:
    tokens: Mapping[str, int]
    unknown_id: int | None  # without one, unknown characters are left out
    prefix: str
    suffix: str  # of a token that ends a word
    merges: Mapping[tuple[int, int], int]  # in order of rank
    byte_level: bool
    byte_ids: tuple[int, ...]  # the 256 tokens of byte fallback, or none
    fuses_unknown: bool
    ignores_merges: bool  # for a word that is a token

    def alphabet(self) -> dict[tuple[int, bool, bool], int]:
        """The token of each character or byte, by whether it has the prefix and the suffix."""
        found = {}
        for prefix in {"", self.prefix}:
            for suffix in {"", self.suffix}:
                for token, token_id in self.tokens.items():
                    if len(token) == len(prefix + suffix) + 1 and token.startswith(prefix) and token.endswith(suffix):
                        character = token[len(prefix)]
                        unit = unicode.BYTE_OF_CHARACTER.get(character) if self.byte_level else ord(character)
                        if unit is not None:
                            found[unit, bool(prefix), bool(suffix)] = token_id
        return found

    def whole_words(self) -> dict[bytes, int]:
        """The tokens that, as words, might not merge to themselves."""
        if not self.ignores_merges:
            return {}
        ranks = {pair: rank for rank, pair in enumerate(self.merges)}
        words = {}
        for token, token_id in self.tokens.items():
            symbols = [self.tokens.get(x, -1) for x in token]
            while known := [(ranks[pair], at, pair) for at, pair in enumerate(pairwise(symbols)) if pair in ranks]:
                _, at, pair = min(known)
                symbols[at : at + 2] = [self.merges[pair]]
            spelling = bytes_of(token) if self.byte_level else token.encode()
            if spelling and (symbols != [token_id] or self.prefix or self.suffix):
                words[spelling] = token_id
        return words


def bytes_of(token: str) -> bytes | None:
    """What a token of a byte-level vocabulary stands for, if it is written in that alphabet."""
    try:
        return bytes(map(unicode.BYTE_OF_CHARACTER.__getitem__, token))
    except KeyError:
        return None


def fallback_byte(token: str) -> int | None:
    return int(token[3:5], 16) if re.fullmatch(r"<0x[0-9A-Fa-f]{2}>", token) else None


def read_vocabulary(model: Any, byte_level: bool) -> WordPiece | BytePairs:
    kind = model.get("type") or _untyped_kind(model)
    if kind not in ("BPE", "WordPiece"):
        raise Unsupported(f"the model {kind}")
    tokens = model["vocab"]
    if not tokens or not all(type(x) is int and 0 <= x < MOST_IDS for x in tokens.values()):
        raise ValueError(f"the vocabulary is empty, or has an id that is not a number from 0 to {MOST_IDS - 1}")
    if len(set(tokens.values())) < len(tokens):
        raise ValueError("two tokens have the same id")
    "".join(tokens).encode()  # JSON can spell half a surrogate pair
    unknown = model.get("unk_token")
    if (unknown is not None or kind == "WordPiece") and unknown not in tokens:
        raise ValueError(f"the unknown token {unknown!r} is not in the vocabulary")
    prefix = model.get("continuing_subword_prefix") or ""
    if kind == "WordPiece":
        if byte_level:
            raise Unsupported("the pre-tokenizer ByteLevel before the model WordPiece")
        return WordPiece(tokens, tokens[unknown], prefix, whole_number(model, "max_input_chars_per_word"))
    if model.get("dropout"):
        raise Unsupported("BPE dropout")
    if byte_level and model.get("byte_fallback"):
        raise Unsupported("byte_fallback in a byte-level vocabulary")
    return BytePairs(
        tokens,
        unknown_id=tokens.get(unknown),
        prefix=prefix,
        suffix=model.get("end_of_word_suffix") or "",
        merges=_read_merges(model["merges"], tokens, prefix),
        byte_level=byte_level,
        byte_ids=_byte_ids(tokens) if model.get("byte_fallback") else (),
        fuses_unknown=bool(model.get("fuse_unk")),
        ignores_merges=bool(model.get("ignore_merges")),
    )


def whole_number(part: Any, key: str) -> int:
    if type(part[key]) is not int or part[key] < 0:
        raise ValueError(f"{key} is {part[key]!r}, which is not a whole number")
    return min(part[key], 2**31 - 1)  # as good as no limit, and a C int


def _untyped_kind(model: Any) -> str:
    """Older files leave the type out."""
    if "merges" in model:
        return "BPE"
    if "max_input_chars_per_word" in model:
        return "WordPiece"
    return "Unigram" if isinstance(model["vocab"], list) else "WordLevel"


def _read_merges(merges: Any, tokens: Mapping[str, int], prefix: str) -> dict[tuple[int, int], int]:
    result: dict[tuple[int, int], int] = {}
    for merge in merges:
        if isinstance(merge, str) and merge.startswith("#version"):
            continue
        halves = merge.split(" ") if isinstance(merge, str) else merge
        if len(halves) != 2:
            raise ValueError(f"the merge {merge!r} is not two tokens")
        left, right = halves
        merged = left + right.encode()[len(prefix.encode()) :].decode()
        if not (left in tokens and right in tokens and merged in tokens):
            raise ValueError(f"the merge {merge!r} needs a token that is not in the vocabulary")
        pair = tokens[left], tokens[right]
        result.pop(pair, None)  # of two alike, the later sets the rank
        result[pair] = tokens[merged]
    return result


def _byte_ids(tokens: Mapping[str, int]) -> tuple[int, ...]:
    ids = [tokens.get(f"<0x{byte:02X}>", tokens.get(chr(byte), -1) if byte < 128 else -1) for byte in range(256)]
    if -1 in ids:
        raise Unsupported(f"byte_fallback without the token <0x{ids.index(-1):02X}>")
    return tuple(ids)
