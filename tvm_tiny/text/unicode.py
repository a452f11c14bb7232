"""Unicode as `tokenizers` applies it, whatever Python's own version is.

A set of characters is an int, with one bit for each code point.
"""

import functools
from importlib import resources

import numpy as np

CODE_POINTS = 0x110000
EVERYTHING = (1 << CODE_POINTS) - 1
HANGUL = range(0xAC00, 0xD7A4)  # these syllables decompose by arithmetic

_VISIBLE_BYTES = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
# How byte-level vocabularies spell bytes.
BYTE_OF_CHARACTER = {chr(byte): byte for byte in _VISIBLE_BYTES} | {
    chr(0x100 + index): byte for index, byte in enumerate(sorted(set(range(0x100)) - set(_VISIBLE_BYTES)))
}


def between(first: int, last: int) -> int:
    return (2 << last) - (1 << first)


def members(characters: int) -> np.ndarray:
    """bool [CODE_POINTS]."""
    packed = np.frombuffer(characters.to_bytes(CODE_POINTS // 8, "little"), np.uint8)
    return np.unpackbits(packed, bitorder="little").view(bool)


@functools.cache
def named_set(name: str) -> int:
    found = np.zeros(CODE_POINTS, bool)
    for word in _sections()[name].split():
        first, _, last = word.partition("-")
        found[int(first, 16) : int(last or first, 16) + 1] = True
    return int.from_bytes(np.packbits(found, bitorder="little").tobytes(), "little")


def category(name: str) -> int | None:
    """A general category such as L or Lu."""
    known = [x for x in _sections() if len(x) == 2]
    if name in ("C", "Cn"):  # these hold whatever is unassigned
        return EVERYTHING ^ sum(named_set(x) for x in known if not x.startswith(name))
    return sum(named_set(x) for x in known if name in (x, x[0])) or None


@functools.cache
def named_map(name: str) -> dict[int, tuple[int, ...]]:
    entries = (word.split(":") for word in _sections()[name].split())
    return {int(key, 16): tuple(int(x, 16) for x in value.split(",")) for key, value in entries}


@functools.cache
def _sections() -> dict[str, str]:
    text = resources.files(__package__).joinpath("unicode.txt").read_text()
    return dict(section.split("\n", 1) for section in text.split("\n\n")[1:])
