"""Plain text in columns."""

import textwrap
from collections.abc import Collection, Sequence

_NAME_WIDTH = 44


def printable(text: str) -> str:
    """Names from a model may hold new lines and terminal escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def table(heads: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[int]) -> str:
    """A long cell wraps between words and is never cut."""
    lines = []
    for row in [heads, *rows]:
        cells = [
            textwrap.wrap(printable(cell), _NAME_WIDTH, break_long_words=False, break_on_hyphens=False) for cell in row
        ]
        lines += [[cell[i] if i < len(cell) else "" for cell in cells] for i in range(max(map(len, cells)))]
    widths = [max(len(line[column]) for line in lines) for column in range(len(heads))]
    lines.insert(1, ["-" * width for width in widths])
    aligned = ([(c.rjust if i in numeric else c.ljust)(widths[i]) for i, c in enumerate(line)] for line in lines)
    return "\n".join("  ".join(line).rstrip() for line in aligned)


def duration(milliseconds: float, clock_mhz: float) -> str:
    return f"{milliseconds:{',.0f' if milliseconds >= 100 else '.3g'}} ms at {clock_mhz:g} MHz"
