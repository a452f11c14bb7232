"""The normalisers and pre-tokenizers of a tokenizer.json, as stages."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from . import regex, unicode
from .automaton import Automaton, build_automaton
from .refusal import Unsupported
from .regex import AtStart, Before, Chain, Characters, Choice, Repeat
from .stages import Map, Marks, Normaliser, Prefix, Replace, Split, Stage

_GPT2_WORDS = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"
_BEHAVIOURS = ("Removed", "Isolated", "MergedWithPrevious", "MergedWithNext", "Contiguous")


def flatten(component: Any, key: str) -> list[Any]:
    """The members of nested Sequences, which list them under `key`."""
    if component is None:
        return []
    if component["type"] != "Sequence":
        return [component]
    return [member for part in component[key] for member in flatten(part, key)]


def normaliser_stages(normaliser: Any) -> Iterator[Normaliser]:
    for part in flatten(normaliser, "normalizers"):
        match kind := part["type"]:
            case "NFC" | "NFD" | "NFKC" | "NFKD":
                yield from _normal_form(kind)
            case "Lowercase":
                yield Map(kind, unicode.named_map("lowercase"))
            case "StripAccents":
                yield Map(kind, dropped=unicode.named_set("accent"))
            case "BertNormalizer":
                yield from _bert_normaliser(part)
            case "Replace":
                yield _replacement(kind, part["pattern"], _text(part, "content"))
            case "Prepend":
                yield Prefix(kind, _text(part, "prepend"))
            case "Strip":
                spaces = Repeat(Characters(unicode.named_set("space")), 1)
                ends = {"strip_left": Chain((AtStart(), spaces)), "strip_right": Chain((spaces, Before(0, True)))}
                if stripped := tuple(end for option, end in ends.items() if part[option]):
                    yield Replace(kind, build_automaton(Choice(stripped), kind), "")
            case _:
                raise Unsupported(f"the normalizer {kind}")


def piece_stages(normaliser: Any) -> Iterator[Stage]:
    """Format 2.0 has a part of its own for what Metaspace and ByteLevel do to the text before they split it."""
    if normaliser is None:
        return
    match normaliser["type"], normaliser.get("whitespace_match", "only_space"), normaliser.get("prepend", "always"):
        case "PrefixSpace", _, _:
            yield Prefix("PrefixSpace", " ", unless_there=True)
        case "Metaspace", "only_space", scheme:
            yield from _metaspace(normaliser["replacement"], scheme)
        case "Metaspace", "any_unicode", "always":
            yield _whitespace_split()
            yield Prefix("Metaspace", chr(ord(normaliser["replacement"])), unless_there=True, joins=True)
        case _:
            raise Unsupported(f"the piece normalizer {normaliser}")


def pre_tokenizer_stages(parts: list[Any]) -> Iterator[Stage]:
    for index, part in enumerate(parts):
        match kind := part["type"]:
            case "WhitespaceSplit":
                yield _whitespace_split()
            case "Whitespace":
                yield Split(kind, build_automaton(regex.parse(r"\w+|[^\w\s]+"), kind), "Removed", invert=True)
            case "BertPreTokenizer":
                marks = unicode.named_set("punctuation")
                others = unicode.EVERYTHING & ~marks & ~unicode.named_set("space")
                words = Choice((Characters(marks), Repeat(Characters(others), 1)))
                yield Split(kind, build_automaton(words, kind), "Removed", invert=True)
            case "Punctuation":
                behaviour = _behaviour(part)
                name = "punctuation" if behaviour in ("Isolated", "Removed") else "older_punctuation"
                yield _split_at(kind, unicode.named_set(name), behaviour)
            case "Digits":
                behaviour = "Isolated" if part["individual_digits"] else "Contiguous"
                yield _split_at(kind, unicode.named_set("digit"), behaviour)
            case "CharDelimiterSplit":
                yield _split_at(kind, 1 << ord(part["delimiter"]), "Removed")
            case "Split":
                yield Split(kind, _automaton(part["pattern"]), _behaviour(part), bool(part.get("invert")))
            case "Metaspace":
                scheme = prepend_scheme(part)
                if scheme == "first" and index:
                    raise Unsupported("a Metaspace with the scheme 'first' after another pre-tokenizer")
                yield from _metaspace(part["replacement"], scheme)
                if part.get("split", True):
                    yield _split_at(kind, 1 << ord(part["replacement"]), "MergedWithNext")
            case "ByteLevel":
                if index != len(parts) - 1:
                    raise Unsupported(f"the pre-tokenizer {parts[index + 1]['type']} after ByteLevel")
                if part.get("add_prefix_space", True):
                    yield Prefix(kind, " ", unless_there=True)
                if part.get("use_regex", True):
                    yield Split(kind, build_automaton(regex.parse(_GPT2_WORDS), kind), "Isolated")
            case _:
                raise Unsupported(f"the pre-tokenizer {kind}")


def prepend_scheme(metaspace: Any) -> str:
    return metaspace.get("prepend_scheme", "always" if metaspace.get("add_prefix_space", True) else "never")


def _normal_form(form: str) -> Iterator[Normaliser]:
    replaced = unicode.named_map("canonical") | (unicode.named_map("compatible") if "K" in form else {})
    yield Map(f"{form}: decomposition", replaced, splits_hangul=True)
    yield Marks(f"{form}: marks", composes=form.endswith("C"))


def _bert_normaliser(options: Any) -> Iterator[Normaliser]:
    cleans, lowers = options["clean_text"], options["lowercase"]
    strips = lowers if options.get("strip_accents") is None else options["strip_accents"]
    if cleans or options["handle_chinese_chars"]:
        spaces = np.flatnonzero(unicode.members(unicode.named_set("space") if cleans else 0)).tolist()
        yield Map(
            "BertNormalizer: cleaning",
            dict.fromkeys(spaces, (ord(" "),)),
            dropped=unicode.named_set("bert_control") if cleans else 0,
            surrounded=unicode.named_set("bert_chinese") if options["handle_chinese_chars"] else 0,
        )
    if strips:
        yield from _normal_form("NFD")
    if strips or lowers:
        yield Map(
            "BertNormalizer: accents and case",
            unicode.named_map("lowercase") if lowers else {},
            dropped=unicode.named_set("bert_accent") if strips else 0,
        )


def _metaspace(replacement: str, scheme: str) -> Iterator[Stage]:
    if scheme not in ("always", "first", "never"):
        raise Unsupported(f"the Metaspace scheme {scheme!r}")
    yield Map("Metaspace", {ord(" "): (ord(replacement),)})
    if scheme != "never":
        yield Prefix("Metaspace", replacement, unless_there=True, first_only=scheme == "first")


def _replacement(name: str, pattern: Any, content: str) -> Normaliser:
    if len(pattern.get("String", "")) == 1:
        return Map(name, {ord(pattern["String"]): tuple(map(ord, content))})
    return Replace(name, _automaton(pattern), content)


def _automaton(pattern: Any) -> Automaton:
    if "String" in pattern:
        return build_automaton(regex.literal(pattern["String"]), f"the pattern {pattern['String']!r}")
    written = pattern["Regex"]
    text, syntax = (written, "oniguruma") if isinstance(written, str) else (written["pattern"], written["syntax"])
    if syntax not in ("oniguruma", "fancy_regex"):
        raise Unsupported(f"the pattern syntax {syntax!r}")
    return build_automaton(regex.parse(text, oniguruma=syntax == "oniguruma"), f"the pattern {text!r}")


def _text(part: Any, key: str) -> str:
    if not isinstance(part[key], str):
        raise ValueError(f"the {key} of {part['type']} is not text")
    return part[key].encode().decode()  # JSON can spell half a surrogate pair


def _behaviour(part: Any) -> str:
    behaviour = part.get("behavior", "Isolated")
    if behaviour not in _BEHAVIOURS:
        raise Unsupported(f"the {part['type']} behavior {behaviour!r}")
    return behaviour


def _split_at(name: str, delimiters: int, behaviour: str) -> Split:
    return Split(name, build_automaton(Characters(delimiters), name), behaviour)


def _whitespace_split() -> Split:
    return _split_at("WhitespaceSplit", unicode.named_set("space"), "Removed")
