"""HTML and SVG built from elements, so that text from a model can never become markup."""

import html
from collections.abc import Iterable


class Markup(str):
    """Text that is HTML already."""


def element(tag: str, /, *children: object, **attributes: object) -> Markup:
    """Children are escaped unless they are Markup, and may be lists or None. `class_` gives class, `a_b` gives a-b."""
    opening = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{html.escape(_plain(value))}"'
        for name, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{tag}{opening}>{_joined(children)}</{tag}>")


def _plain(value: object) -> str:
    return f"{round(value, 2):g}" if isinstance(value, float) else str(value)


def _joined(children: Iterable[object]) -> str:
    return "".join(
        _joined(child) if isinstance(child, list) else child if isinstance(child, Markup) else html.escape(str(child))
        for child in children
        if child is not None
    )
