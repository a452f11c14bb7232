"""Valid, unique C names and safe comments, from whatever a model calls things."""

import re
from collections.abc import Iterable

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class
    co_await co_return co_yield compl concept const const_cast consteval constexpr constinit continue decltype default
    delete do double dynamic_cast else enum explicit export extern false float for friend goto if inline int long
    mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public register
    reinterpret_cast requires restrict return short signed sizeof static static_assert static_cast struct switch
    template this thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
    virtual void volatile wchar_t while xor xor_eq
"""
_MACROS = "NULL EOF NAN INFINITY errno linux unix i386 stdin stdout stderr"
_RESERVED = frozenset((_KEYWORDS + _MACROS).split())
# The compiler's own names, and the types and limits of <stdint.h>.
_RESERVED_FORMS = re.compile(
    r"\d.*|_[_A-Z].*|u?int\w*_t|(U?INT|SIZE|PTRDIFF|WCHAR|WINT|SIG_ATOMIC)\w*_(MAX|MIN|WIDTH)|"
)


class NameSupply:
    """Hands out identifiers that differ from one another, also once they are upper-cased for macros."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {name.upper() for name in taken}

    def fresh(self, wanted: str) -> str:
        # microTVM's rule: each byte that is not a letter or digit becomes one underscore.
        base = re.sub(rb"[^A-Za-z0-9]", b"_", wanted.encode(errors="replace")).decode()
        if base in _RESERVED or _RESERVED_FORMS.fullmatch(base):
            base = f"t_{base}"
        name, count = base, 0
        while name.upper() in self._taken:
            count += 1
            name = f"{base}_{count}"
        self._taken.add(name.upper())
        return name


def comment(text: str) -> str:
    """A one-line ASCII comment that no text can end early or nest."""
    escaped = text.encode("unicode_escape").decode()
    return "/* " + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped) + " */"
