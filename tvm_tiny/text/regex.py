"""Parses the regular expressions that an automaton can match with one character of lookahead."""

import re
from dataclasses import dataclass

from . import unicode
from .refusal import Unsupported

_CONTROLS = {"n": "\n", "r": "\r", "t": "\t", "f": "\f", "v": "\v"}
_OTHER_CASES = {"k": "\N{KELVIN SIGN}", "s": "\N{LATIN SMALL LETTER LONG S}"}
_MOST_REPEATS = 64
# Oniguruma's \w lacks the first, and outside brackets has the second.
_JOINERS = unicode.between(0x200C, 0x200D)
_LATIN_NUMBERS = unicode.between(0xB2, 0xB3) | 1 << 0xB9 | unicode.between(0xBC, 0xBE)


@dataclass(frozen=True)
class Characters:
    members: int


@dataclass(frozen=True)
class Before:
    """Matches nothing, where the next character is a member, or where the text ends if `or_end`."""

    members: int
    or_end: bool


@dataclass(frozen=True)
class AtStart:
    pass


@dataclass(frozen=True)
class Chain:
    parts: tuple["Regex", ...]


@dataclass(frozen=True)
class Choice:
    options: tuple["Regex", ...]  # the first that matches wins


@dataclass(frozen=True)
class Repeat:
    part: "Regex"
    least: int
    most: int | None = None
    lazy: bool = False


Regex = Characters | Before | AtStart | Chain | Choice | Repeat


def literal(text: str) -> Regex:
    return Chain(tuple(Characters(1 << ord(x)) for x in text))


def may_be_empty(regex: Regex) -> bool:
    match regex:
        case Chain(parts):
            return all(map(may_be_empty, parts))
        case Choice(options):
            return any(map(may_be_empty, options))
        case Repeat(part, least):
            return least == 0 or may_be_empty(part)
    return not isinstance(regex, Characters)


def parse(pattern: str, *, oniguruma: bool = False) -> Regex:
    parser = _Parser(pattern, oniguruma)
    regex = parser.choice(any_case=False)
    if parser.at < len(pattern):
        raise parser.refusal("an unmatched bracket")
    return regex


class _Parser:
    def __init__(self, pattern: str, oniguruma: bool) -> None:
        self.pattern, self.oniguruma, self.at = pattern, oniguruma, 0

    def refusal(self, what: str) -> Unsupported:
        return Unsupported(f"{what} in the pattern {self.pattern!r}")

    def take(self, form: str) -> re.Match[str] | None:
        found = re.compile(form, re.DOTALL).match(self.pattern, self.at)
        self.at = found.end() if found else self.at
        return found

    def choice(self, any_case: bool) -> Regex:
        options = [self.chain(any_case)]
        while self.take(r"\|"):
            options.append(self.chain(any_case))
        return options[0] if len(options) == 1 else Choice(tuple(options))

    def chain(self, any_case: bool) -> Regex:
        parts = []
        while not self.take(r"(?=[|)]|\Z)"):
            parts.append(self.repeated(self.atom(any_case)))
        return parts[0] if len(parts) == 1 else Chain(tuple(parts))

    def repeated(self, part: Regex) -> Regex:
        most: int | None
        if found := self.take(r"[?*+]"):
            least, most = {"?": (0, 1), "*": (0, None), "+": (1, None)}[found[0]]
        elif found := self.take(r"\{([0-9]+)(,([0-9]*))?\}"):
            least = int(found[1])
            most = least if not found[2] else int(found[3]) if found[3] else None
        else:
            return part
        if may_be_empty(part) or not least <= (least if most is None else most) <= _MOST_REPEATS:
            raise self.refusal(f"the repetition {found[0]}")
        # The dialects disagree on what {n}? means.
        return Repeat(part, least, most, lazy=least != most and bool(self.take(r"\?")))

    def atom(self, any_case: bool) -> Regex:
        if group := self.take(r"\((\?(:|i:|=|!)|(?!\?))"):
            inner = self.choice(any_case or group[2] == "i:")
            if not self.take(r"\)"):
                raise self.refusal("an unmatched bracket")
            if group[2] not in ("=", "!"):
                return inner
            if not isinstance(inner, Characters):
                raise self.refusal("a lookahead of more than one character")
            return Before(inner.members, False) if group[2] == "=" else Before(unicode.EVERYTHING ^ inner.members, True)
        # In Oniguruma, ^ and $ are the ends of a line.
        if self.take(r"\\A" if self.oniguruma else r"\\A|\^"):
            return AtStart()
        if end := self.take(r"\\z|\$"):
            return Before(1 << ord("\n") if self.oniguruma and end[0] == "$" else 0, True)
        if self.take(r"\."):
            return Characters(unicode.EVERYTHING ^ 1 << ord("\n"))
        if other := self.take(r"\(\?.|[?*+{^]"):
            raise self.refusal(f"the {other[0]} at position {other.start()}")
        if not self.take(r"\["):
            return Characters(self.cased(self.member(in_class=False), any_case))
        negated = self.take(r"\^")
        return Characters(self.cased(self.bracketed(), any_case) ^ (unicode.EVERYTHING if negated else 0))

    def cased(self, members: int, any_case: bool) -> int:
        if not any_case:
            return members
        if members >> 128:
            raise self.refusal("(?i:) around more than ASCII")
        for letter in [chr(x).lower() for x in range(128) if members >> x & 1]:
            for case in letter + letter.upper() + _OTHER_CASES.get(letter, ""):
                members |= 1 << ord(case)
        return members

    def bracketed(self) -> int:
        members = 0
        while not (members and self.take(r"\]")):
            if self.take(r"(?=\[|&&|--|~~|\Z)"):
                raise self.refusal("a nested, combined or unclosed class")
            first = self.member(in_class=True)
            if self.take(r"-(?![\]-])"):
                last = self.member(in_class=True)
                if first.bit_count() != 1 or last.bit_count() != 1 or first > last:
                    raise self.refusal("a range that is not one of characters")
                first = 2 * last - first
            members |= first
        return members

    def member(self, in_class: bool) -> int:
        if found := self.take(r"\\([sdw]|[SDW])"):
            members = unicode.named_set({"s": "space", "d": "Nd", "w": "word"}[found[1].lower()])
            if self.oniguruma and found[1] in "wW":
                members = members & ~_JOINERS | (0 if in_class else _LATIN_NUMBERS)
            return members ^ (unicode.EVERYTHING if found[1].isupper() else 0)
        if found := self.take(r"\\([pP])\{([^}]*)\}"):
            category = unicode.category(found[2])
            if category is None:
                raise self.refusal(f"the property {found[2]}")
            return category ^ (unicode.EVERYTHING if found[1] == "P" else 0)
        if found := self.take(r"\\x\{(10[0-9a-fA-F]{4}|[0-9a-fA-F]{1,5})\}|\\x([0-7][0-9a-fA-F])|\\u([0-9a-fA-F]{4})"):
            return 1 << int(found[1] or found[2] or found[3], 16)
        if found := self.take(r"\\([nrtfv]|[^\w<>]|_)|([^\\])"):
            return 1 << ord(found[2] or _CONTROLS.get(found[1], found[1]))
        raise self.refusal(f"the escape {self.pattern[self.at : self.at + 2]}")
