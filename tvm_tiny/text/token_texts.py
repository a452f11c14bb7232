"""Runs the `decoder` of a tokenizer.json on each token ahead of time, so that the C only has to join strings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .components import flatten, prepend_scheme
from .refusal import Unsupported
from .stages import AddedToken
from .vocabulary import BytePairs, WordPiece, bytes_of, fallback_byte, whole_number

_CLEANUPS = (
    *((f" {x}", x) for x in ".?!,"),
    (" ' ", "'"),
    (" n't", "n't"),
    (" 'm", "'m"),
    (" do not", " don't"),
    *((f" '{x}", f"'{x}") for x in ("s", "ve", "re")),
)

_Step = Callable[[str, bool, bool], str]  # a token, whether it is the first, whether it is the last


class TokenText(NamedTuple):
    first: bytes  # where it starts the text
    later: bytes
    gap: bytes  # follows it if another token does
    special: bool
    is_byte: bool  # of byte fallback


@dataclass(frozen=True)
class Decoding:
    texts: Mapping[int, TokenText]
    stripped: str  # removed from the start of the whole text, at most `strip_count` times
    strip_count: int


def read_decoder(decoder: Any, model: WordPiece | BytePairs, added: Sequence[AddedToken]) -> Decoding:
    parts = flatten(decoder, "decoders")
    kinds = [part["type"] for part in parts]
    # These three work across tokens.
    count = next((i for i, kind in enumerate(kinds) if kind in ("ByteLevel", "ByteFallback", "Fuse")), len(parts))
    steps = [_step(part) for part in parts[:count]]
    joining = kinds[count] if count < len(parts) else None
    stripped, strip_count = _strip_of_whole_text(parts[count:])
    if isinstance(model, BytePairs) and model.byte_level:
        if decoder is not None and kinds[:1] != ["ByteLevel"]:
            raise Unsupported(f"the decoder {kinds[0] if kinds else 'Sequence'} for a byte-level vocabulary")
        joining = "ByteLevel"
    elif decoder is None:
        steps = [lambda token, first, _: token if first else f" {token}"]

    def text_at(token: str, first: bool, last: bool) -> str:
        for step in steps:
            token = step(token, first, last)
        return token

    def token_text(token: str, special: bool, as_written: bool) -> TokenText:
        first, later = text_at(token, True, True), text_at(token, False, True)
        gap = text_at(token, False, False)[len(later) :]
        if (text_at(token, True, False), text_at(token, False, False)) != (first + gap, later + gap):
            raise Unsupported(f"the token {token!r}, whose text changes within when another follows")
        texts = [x.encode() for x in (first, later, gap)]
        if joining == "ByteLevel" and not as_written:
            texts = [bytes_of(x) or x.encode() for x in (first, later, gap)]
        byte = fallback_byte(later) if joining == "ByteFallback" else None
        if byte is not None:
            texts = [bytes([byte]), bytes([byte]), b""]
        return TokenText(texts[0], texts[1], texts[2], special, byte is not None)

    as_written = isinstance(model, BytePairs) and model.byte_level
    texts = {token_id: token_text(token, False, False) for token, token_id in model.tokens.items()}
    texts |= {token.id: token_text(token.text, token.special, as_written) for token in added}
    return Decoding(texts, stripped, strip_count)


def _strip_of_whole_text(parts: list[Any]) -> tuple[str, int]:
    rest = [part for part in parts[1:] if part["type"] != "Fuse"]
    if not rest:
        return " ", 0
    last = rest[-1]
    fused = parts[0]["type"] != "ByteFallback" or parts[1]["type"] == "Fuse"
    if len(rest) == 1 and last["type"] == "Strip" and fused and not last["stop"] and ord(last["content"]) < 128:
        return last["content"], whole_number(last, "start")
    raise Unsupported(f"the decoder {rest[0]['type']} after {parts[0]['type']}")


def _step(part: Any) -> _Step:
    match kind := part["type"]:
        case "WordPiece":
            return lambda token, first, _: _word_piece(token, first, part["prefix"], part["cleanup"])
        case "BPEDecoder":
            return lambda token, _, last: token.replace(part["suffix"], "" if last else " ")
        case "Metaspace":
            drops = prepend_scheme(part) != "never"
            return lambda token, first, _: token.replace(part["replacement"], "" if first and drops else " ")
        case "Replace" if part["pattern"].get("String"):
            return lambda token, *_: token.replace(part["pattern"]["String"], part["content"])
        case "Replace":
            raise Unsupported("the decoder Replace with a regular expression")
        case "Strip":
            return lambda token, *_: _strip(token, part["content"], part["start"], part["stop"])
    raise Unsupported(f"the decoder {kind}")


def _word_piece(token: str, first: bool, prefix: str, cleans: bool) -> str:
    if not first:
        token = token.removeprefix(prefix) if token.startswith(prefix) else f" {token}"
    for spaced, joined in _CLEANUPS if cleans and " " in token else ():
        token = token.replace(spaced, joined)
    return token


def _strip(token: str, character: str, start: int, stop: int) -> str:
    left = min(start, len(token) - len(token.lstrip(character)))
    right = min(stop, len(token) - len(token.rstrip(character)))
    return token[left : len(token) - right]
