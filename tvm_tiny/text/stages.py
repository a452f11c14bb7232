"""The few kinds of stage that every normaliser and pre-tokenizer is made of. Each has its C in the folder c/.

`apply` is the same stage in Python, for the added tokens that are normalised as the text is.
"""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby

from . import unicode
from .automaton import Automaton


@dataclass(frozen=True)
class Map:
    """Each character becomes none, one or several."""

    name: str
    replaced: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    dropped: int = 0  # this and the next are sets of characters
    surrounded: int = 0  # by spaces
    splits_hangul: bool = False

    def apply(self, text: str) -> str:
        return "".join(map(self._result, text))

    def _result(self, character: str) -> str:
        code = ord(character)
        if self.dropped >> code & 1:
            return ""
        if self.surrounded >> code & 1:
            return f" {character} "
        if self.splits_hangul and code in unicode.HANGUL:
            return unicodedata.normalize("NFD", character)
        return "".join(map(chr, self.replaced.get(code, (code,))))


@dataclass(frozen=True)
class Marks:
    """The second half of Unicode normalisation: combining marks are sorted, and perhaps composed."""

    name: str
    composes: bool

    def apply(self, text: str) -> str:
        ranks = unicode.named_map("combining_rank")
        runs = groupby(map(ord, text), ranks.__contains__)
        ordered = [x for _, run in runs for x in sorted(run, key=lambda x: ranks.get(x, ()))]
        composites = {pair: x for x, pair in unicode.named_map("composed_of").items()} if self.composes else {}
        result: list[int] = []
        base = None
        for code in ordered:
            if base is not None and (base == len(result) - 1 or ranks[result[-1]] < ranks.get(code, ())):
                hangul = unicodedata.normalize("NFC", chr(result[base]) + chr(code)) if self.composes else ""
                is_syllable = len(hangul) == 1 and ord(hangul) in unicode.HANGUL
                if composite := ord(hangul) if is_syllable else composites.get((result[base], code)):
                    result[base] = composite
                    continue
            base = base if code in ranks else len(result)
            result.append(code)
        return "".join(map(chr, result))


@dataclass(frozen=True)
class Replace:
    name: str
    automaton: Automaton
    content: str

    def apply(self, text: str) -> str:
        result, at = "", 0
        while at < len(text):
            end = self.automaton.match_end(text, at)
            result += self.content if end else text[at]
            at = end or at + 1
        return result


@dataclass(frozen=True)
class Prefix:
    """Goes before each piece of text that is not empty."""

    name: str
    content: str
    unless_there: bool = False  # not if the piece starts with it
    first_only: bool = False  # not after an added token
    joins: bool = False  # the pieces become one word again

    def apply(self, text: str) -> str:
        return text and self.content + text


@dataclass(frozen=True)
class Split:
    name: str
    automaton: Automaton
    behaviour: str  # what becomes of the delimiters
    invert: bool = False  # the delimiters are what lies between the matches


@dataclass(frozen=True)
class AddedToken:
    id: int
    text: str  # normalised, if the token is
    special: bool
    strips_left: bool
    strips_right: bool
    single_word: bool


@dataclass(frozen=True)
class AddedTokens:
    name: str
    tokens: tuple[AddedToken, ...]


Normaliser = Map | Marks | Replace | Prefix
Stage = Normaliser | Split | AddedTokens
