"""Texts and their labels from a CSV or TSV file, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tvm_tiny import InputError

_TEXT_NAMES = ("text", "sentence", "utterance", "message", "review", "query", "question", "comment", "content")
_LABEL_NAMES = ("label", "class", "category", "intent", "target", "sentiment", "emotion", "topic")
_SEPARATORS = "\t,;|"
_HEADER_WITHIN = 20  # rows
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Layout:
    """What the user says about the files. None is found from the file."""

    text_column: str | None = None
    label_column: str | None = None
    encoding: str | None = None


class LabelledText(NamedTuple):
    texts: list[str]
    labels: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]  # without empty ones at the end


class _Header(NamedTuple):
    separator: str
    row: _Row
    text: int
    label: int


def read_labelled_text(path: Path, layout: Layout) -> tuple[LabelledText, list[str]]:
    """The examples, and a note of each guess that reading them took."""
    notes: list[str] = []
    content = _decode(path, layout.encoding, notes)
    if header := _find_header(path, content, layout):
        rows = [row for row in _rows(path, content, header.separator) if row.line > header.row.line]
    else:
        header, rows = _guess_columns(path, content, layout, notes)
    examples = LabelledText([], [])
    for line, cells in rows:
        if cells == header.row.cells:  # where two files were joined
            continue
        if len(cells) > max(len(header.row.cells), header.text + 1, header.label + 1):
            raise InputError(
                f"Line {line} of {path} has more cells than there are columns. "
                f"Put double quotes around a text that holds {header.separator!r}."
            )
        text, label = (cells[index] if index < len(cells) else "" for index in (header.text, header.label))
        if not text and not label:
            continue
        if not text or not label:
            raise InputError(f"Line {line} of {path} has no {'label' if text else 'text'}. Fill it in, or delete it.")
        examples.texts.append(text)
        examples.labels.append(label)
    if not examples.texts:
        raise InputError(f"{path} holds no examples. Give each a row, with its text and its label.")
    return examples, notes


def _decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a CSV or TSV file.") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive. Save its table as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    if encoding is None and (start := content[:256]).count(0) > len(start) // 8:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding or not _looks_western(content):
                raise
            text = content.decode("cp1252")
            notes.append(f"{path} is not UTF-8, so it is read as Windows-1252. If that is wrong, give --encoding.")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as cp1251 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {path} is not valid {encoding or 'UTF-8'}. Save it as UTF-8, or give its --encoding."
        ) from None
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")


def _looks_western(content: bytes) -> bool:
    """Accents stand alone or in pairs. Other scripts come in runs, and damaged UTF-8 is still mostly valid."""
    runs = re.findall(rb"[\x80-\xff]+", content)
    foreign = [run for run in runs if len(run) > 3 or "\ufffd" not in run.decode(errors="replace")]
    return 20 * len(foreign) < len(runs)


def _parse(content: str, separator: str, *, quoted: bool, strict: bool = False) -> list[_Row]:
    lines = io.StringIO(content, newline="")
    reader = csv.reader(
        lines,
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=strict,
    )
    rows, line = [], 1
    try:
        for raw in reader:
            cells = [" ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split()) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(line) from None
    return rows


def _rows(path: Path, content: str, separator: str) -> list[_Row]:
    """Many TSV files have no quoting, and a text that opens with a quote must not swallow the lines after it."""
    # Spaces after a closing quote are harmless, but a strict reader refuses them.
    content = re.sub(rf'" +(?={re.escape(separator)}|\r|\n|\Z)', '"', content)
    try:
        try:
            rows = _parse(content, separator, quoted=True, strict=True)
        except csv.Error:
            if separator != "\t":
                raise
            return _parse(content, separator, quoted=False)
        if separator == "\t" and len(plain := _parse(content, separator, quoted=False)) > len(rows):
            starts = {row.line for row in rows}
            width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
            runs_on = [row.line for row in plain if row.line not in starts]
            # Within a quoted cell, the line before or the line after a break is short of cells.
            widths = {row.line: len(row.cells) for row in plain}
            if all(widths[line] == widths.get(line - 1, width) == width for line in runs_on):
                return plain
        return rows
    except csv.Error as error:
        raise InputError(
            f"Line {error} of {path} has a quote that is not closed, or a cell that is too long. "
            'Put quotes around the whole text, and write each quote within it as "".'
        ) from None


def _top_rows(content: str, separator: str) -> list[_Row]:
    try:
        return _parse(content[: csv.field_size_limit() // 2], separator, quoted=True)[:_HEADER_WITHIN]
    except csv.Error:
        return []


def _find_header(path: Path, content: str, layout: Layout) -> _Header | None:
    """The first row that names both columns. Titles above it are skipped."""
    headers = []
    for separator in _SEPARATORS:
        for row in _top_rows(content, separator):
            texts = _columns(row, [layout.text_column] if layout.text_column else _TEXT_NAMES)
            labels = _columns(row, [layout.label_column] if layout.label_column else _LABEL_NAMES)
            if texts and labels and texts != labels:
                headers.append((row.line, separator, row, texts, labels))
    if not headers:
        return None
    _, separator, row, texts, labels = min(headers)
    for kind, columns in (("text", texts), ("label", labels)):
        if len(columns) > 1:
            names = " or ".join(repr(row.cells[index]) for index in columns)
            raise InputError(f"The {kind}s of {path} may be in {names}. Give --{kind}-column, or rename a column.")
    return _Header(separator, row, texts[0], labels[0])


def _columns(row: _Row, names: Sequence[str]) -> list[int]:
    """Those that have the first name, or else any of them."""
    cells = [cell.casefold() for cell in row.cells]
    for wanted in (names[:1], names):
        spellings = {name.strip().casefold() + ending for name in wanted for ending in ("", "s")}
        if found := [index for index, cell in enumerate(cells) if cell in spellings]:
            return found
    return []


def _guess_columns(path: Path, content: str, layout: Layout, notes: list[str]) -> tuple[_Header, list[_Row]]:
    """Two columns without known names: the labels are those that repeat."""
    separator = max(_SEPARATORS, key=lambda each: sum(len(row.cells) == 2 for row in _top_rows(content, each)))
    rows = _rows(path, content, separator)
    if not layout.text_column and not layout.label_column and rows and all(len(row.cells) == 2 for row in rows):
        values = [Counter(row.cells[index] for row in rows) for index in (0, 1)]
        label = int(len(values[1]) < len(values[0]))
        if 2 * len(values[label]) <= len(values[1 - label]):
            has_names = values[label][rows[0].cells[label]] == 1
            names = f", and line {rows[0].line} as the columns' names" if has_names else ""
            notes.append(f"Column {label + 1} of {path} is taken as the labels{names}.")
            return _Header(separator, _Row(0, ["", ""]), 1 - label, label), rows[has_names:]
    raise InputError(
        f"Cannot find the columns {layout.text_column or 'text'!r} and {layout.label_column or 'label'!r} in {path}. "
        "Name them so in a first row, or give their names with --text-column and --label-column."
    )
