"""Writes tvm_tiny/text/unicode.txt from what the installed `tokenizers` does with every code point.

Its parts follow different versions of Unicode, and Python's unicodedata follows yet another.
"""

import json
import textwrap
from itertools import groupby, pairwise
from pathlib import Path

import tokenizers

from tvm_tiny.text import unicode

SEPARATOR = "\U0010fffd"  # an added token, so each character between two is treated alone
LIKE_SEPARATOR = "\U0010fffc"
WORD = "<w>"  # an added token that is not found inside a word
CHARACTERS = [chr(x) for x in range(unicode.CODE_POINTS) if not 0xD800 <= x < 0xE000]
CATEGORIES = "Lu Ll Lt Lm Lo Mn Mc Me Nd Nl No Pc Pd Ps Pe Pi Pf Po Sm Sc Sk So Zs Zl Zp Cc Cf Co"
BREAK, END = 0xFE, 0xFF  # in no UTF-8


def spell(text: str, **parts: object) -> bytes:
    """The normalised text, with BREAK after each word and END for SEPARATOR."""
    vocab = dict(unicode.BYTE_OF_CHARACTER)
    vocab |= {f"{x}</w>": 256 + byte for x, byte in vocab.items()}
    model = {"type": "BPE", "vocab": vocab, "merges": [], "byte_level": True, "end_of_word_suffix": "</w>"}
    flags = dict.fromkeys(["single_word", "lstrip", "rstrip", "normalized", "special"], False)
    added = [flags | {"id": 512, "content": SEPARATOR}, flags | {"id": 513, "content": WORD, "single_word": True}]
    file = {"version": "2.0", "model": model, "added_tokens": added, **parts}
    spellings = (
        [bytes([x]) for x in range(256)] + [bytes([x, BREAK]) for x in range(256)] + [bytes([END]), bytes([BREAK])]
    )
    ids = tokenizers.Tokenizer.from_str(json.dumps(file)).compile().encode(text).ids
    return b"".join(map(spellings.__getitem__, ids))


def normalise(texts: list[str], kind: str, **options: object) -> list[str]:
    spelt = spell(SEPARATOR.join(texts), normalizer={"type": kind, **options})
    return [piece.decode() for piece in spelt.replace(bytes([BREAK]), b"").split(bytes([END]))]


def changes(kind: str, **options: object) -> dict[str, str]:
    results = normalise([x for x in CHARACTERS if x != SEPARATOR], kind, **options)
    changed = {x: y for x, y in zip((x for x in CHARACTERS if x != SEPARATOR), results, strict=True) if x != y}
    return changed | ({SEPARATOR: ""} if changed.get(LIKE_SEPARATOR) == "" else {})


def matching(pattern: str, syntax: str = "fancy_regex") -> list[str]:
    others = {"Regex": {"pattern": f"[^{pattern}]+", "syntax": syntax}}
    kept = "".join(normalise(["".join(CHARACTERS)], "Replace", pattern=others, content=""))
    return sorted(kept + SEPARATOR * (LIKE_SEPARATOR in kept))


def giving(form: str, words: int, **parts: object) -> list[str]:
    """The characters with which `form` is split into so many words."""
    characters = [x for x in CHARACTERS if x != SEPARATOR]
    pieces = spell(SEPARATOR.join(map(form.format, characters)), **parts).split(bytes([END]))
    return [x for x, piece in zip(characters, pieces, strict=True) if piece.count(BREAK) == words]


def combining_ranks(decomposed: dict[str, str]) -> dict[str, str]:
    """The order of the canonical combining classes, from 1."""
    plain = [x for x in CHARACTERS if x not in decomposed and x != SEPARATOR]
    probes = [f"\u0345{x}\u0334" for x in plain]  # the highest class and the lowest
    marks = "".join(x for x, y in zip(plain, normalise(probes, "NFD"), strict=True) if y[0] != "\u0345")
    (ordered,) = normalise([marks], "NFD")
    swapped = normalise([b + a for a, b in pairwise(ordered)], "NFD")
    ranks = {ordered[0]: 1}
    for (a, b), result in zip(pairwise(ordered), swapped, strict=True):
        ranks[b] = ranks[a] + (result == a + b)
    return {x: chr(rank) for x, rank in sorted(ranks.items())}


def compositions(decomposed: dict[str, str]) -> dict[str, str]:
    composed = [x for x, y in zip(decomposed, normalise(list(decomposed), "NFC"), strict=True) if x == y]
    firsts = normalise([decomposed[x][:-1] for x in composed], "NFC")
    return {x: first + decomposed[x][-1] for x, first in zip(composed, firsts, strict=True)}


def ranges(characters: list[str]) -> list[str]:
    runs = [[ord(x) for _, x in run] for _, run in groupby(enumerate(characters), lambda x: ord(x[1]) - x[0])]
    return [f"{run[0]:x}" + (f"-{run[-1]:x}" if len(run) > 1 else "") for run in runs]


def main() -> None:
    def bert(option: str) -> dict[str, str]:
        options = ["clean_text", "handle_chinese_chars", "strip_accents", "lowercase"]
        return changes("BertNormalizer", **{name: name == option for name in options})

    canonical = {x: y for x, y in changes("NFD").items() if ord(x) not in unicode.HANGUL}
    compatible = {x: y for x, y in changes("NFKD").items() if ord(x) not in unicode.HANGUL and canonical.get(x) != y}
    cleaned = bert("clean_text")
    sets = {name: matching(rf"\p{{{name}}}") for name in CATEGORIES.split()} | {
        "space": matching(r"\s"),
        "word": matching(r"\w"),
        "bert_control": sorted(x for x, y in cleaned.items() if not y),
        "bert_chinese": list(bert("handle_chinese_chars")),
        "bert_accent": [x for x, y in bert("strip_accents").items() if not y and x not in canonical],
        "accent": list(changes("StripAccents")),
        "punctuation": giving("a{}a", 3, pre_tokenizer={"type": "Punctuation"}),
        "older_punctuation": giving("a{}a", 3, pre_tokenizer={"type": "Punctuation", "behavior": "Contiguous"}),
        "added_token_word": giving(WORD + "{}", 1),
        "digit": giving("a{}a", 3, pre_tokenizer={"type": "Digits", "individual_digits": True}),
    }
    maps = {
        "lowercase": changes("Lowercase"),
        "canonical": canonical,
        "compatible": compatible,
        "composed_of": compositions(canonical),
        "combining_rank": combining_ranks(canonical),
    }
    sections = {name: ranges(characters) for name, characters in sets.items()}
    for name, mapping in maps.items():
        sections[name] = [f"{ord(x):x}:" + ",".join(f"{ord(z):x}" for z in y) for x, y in mapping.items()]
    text = (
        f"Properties from the Unicode Character Database, as tokenizers {tokenizers.__version__} applies them.\n"
        "Written by benchmarks/record_unicode.py. A set lists ranges; a map lists from:to,to. All are hexadecimal.\n"
    )
    text += "".join(
        f"\n{name}\n{textwrap.fill(' '.join(words), 120, break_on_hyphens=False)}\n" for name, words in sections.items()
    )
    Path(unicode.__file__).with_suffix(".txt").write_text(text)


if __name__ == "__main__":
    main()
