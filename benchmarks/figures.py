"""Puts measured tables into docs/performance.md."""

import re
from collections.abc import Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def write_table(name: str, heads: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Replaces what stands between the comments <!-- name --> and <!-- end -->."""
    page = DOCS / "performance.md"
    table = "".join(f"| {' | '.join(row)} |\n" for row in [heads, ["---"] * len(heads), *rows])
    text = page.read_text(encoding="utf-8")
    page.write_text(
        re.sub(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", lambda _: table, text, count=1), encoding="utf-8"
    )
    print(table)
