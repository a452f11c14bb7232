"""Samples from a CSV file, as people and spreadsheets save them: a row a sample, each input flattened in turn."""

import codecs
import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Tensor

_Row = tuple[int, list[str]]  # a line's number and its cells

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(?:[\d.,]*\d[\d.,]*(?:e[+-]?\d+)?|inf(?:inity)?|nan)|true|false")
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-Z][A-Z/0]*[!?]?")  # such as #N/A or #DIV/0!, which start no comment
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_csv(path: Path, content: bytes, inputs: Sequence[Tensor]) -> dict[str, np.ndarray]:
    width = sum(math.prod(tensor.shape) for tensor in inputs)
    separator, headings, rows = _split(path, _decode(content), width)
    names = headings[-1][1] if headings and len(headings[-1][1]) == len(rows[0][1]) else None
    if names and not names[0] and len(names) == width + 1:  # pandas writes its index first, under no name
        names, rows = names[1:], [(line, cells[1:]) for line, cells in rows]
    for line, cells in rows:
        if len(cells) != width:
            wanted = ", ".join(f"{math.prod(tensor.shape)} for {tensor.name!r}" for tensor in inputs)
            raise InputError(f"Line {line} of {path} has {len(cells)} values. Give each sample a row: {wanted}.")
    if not names and len(rows) > 1 < width and rows[0][1] == [str(index) for index in range(width)]:
        raise InputError(
            f"Line {rows[0][0]} of {path} is ambiguous: 0, 1, 2... may be column names or a sample. "
            "Delete it if they are names, or put a line of names above it."
        )
    table = _numbers(path, rows, separator)
    columns = _columns(path, names, inputs)
    return {t.name: np.array(table[:, c].tolist()).reshape(-1, *t.shape) for t, c in zip(inputs, columns, strict=True)}


def _decode(content: bytes) -> str:
    """Digits are the same in every 8-bit encoding, so a wrong guess among those can only spoil a heading."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:64]:
        encoding = "utf-16-le" if content[1:64:2].count(0) > content[:64:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.lower()) is not None


def _rows(text: str, separator: str) -> list[_Row]:
    """Without empty rows, and without empty cells at a row's end."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [cell.strip().replace("\N{MINUS SIGN}", "-") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and (not cells[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(cells[0])):
            rows.append((reader.line_num, cells))
    return rows


def _split(path: Path, text: str, width: int) -> tuple[str, list[_Row], list[_Row]]:
    """The separator, the rows of text at the top, and the rows of numbers."""
    readings = []
    for separator in _SEPARATORS:
        try:
            rows = _rows(text.rstrip("\x1a"), separator)
        except csv.Error:
            continue
        # A row as wide as a sample that holds any number is a sample, however damaged, and is never skipped.
        is_heading = [
            not any(map(_is_number, cells))
            or (len(cells) < width and not all(map(_is_number, cells)))
            or (not cells[0] and len(cells) == width + 1)
            for _, cells in rows
        ]
        if False in is_heading:
            start = is_heading.index(False)
            readings.append((separator, rows[:start], rows[start:]))
    if not readings:
        raise InputError(f"{path} holds no rows of numbers. Give each sample a row, its values separated by commas.")
    # The one that gives rows of the right width; failing that, the most numbers, for the clearest error.
    return max(
        readings,
        key=lambda r: (len(r[2][0][1]) == width and all(map(_is_number, r[2][0][1])), sum(map(_is_number, r[2][0][1]))),
    )


def _numbers(path: Path, rows: list[_Row], separator: str) -> np.ndarray:
    """Python numbers, so that a large integer keeps every digit."""
    cells = [(line, cell.lower()) for line, row in rows for cell in row]
    decimal = _decimal_mark(path, cells, separator)
    grouping = "," if decimal == "." else "."
    values: list[float] = []
    for line, cell in cells:
        text = cell.replace(grouping, "") if _is_grouped(cell.partition(decimal)[0], grouping) else cell
        text = {"true": "1", "false": "0"}.get(text, text)
        try:
            if grouping in text or not _is_number(text):
                raise ValueError
            values.append(int(text) if re.fullmatch(r"[+-]?\d{1,18}", text) else float(text.replace(",", ".")))
        except ValueError:
            raise InputError(
                f"Line {line} of {path} holds {cell!r}, which is not a number. Correct or delete it."
            ) from None
    return np.array(values, object).reshape(len(rows), -1)


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+", text) is not None


def _decimal_mark(path: Path, cells: list[tuple[int, str]], separator: str) -> str:
    """A cell such as 0,5 or 1.25 settles it. One such as 1,234 cannot, nor 1.234 where semicolons suggest commas."""
    marked = [(line, cell, marks[-1]) for line, cell in cells if (marks := re.findall("[.,]", cell))]
    for _, cell, mark in marked:
        if not _is_grouped(cell, mark):
            return mark
    for line, cell, mark in marked:
        if mark == "," or separator == ";":
            raise InputError(
                f"Line {line} of {path} is ambiguous: {mark!r} in {cell!r} may mark decimals or thousands. "
                "Save the file with commas between values, decimal points and no thousands separators."
            )
    return "."


def _columns(path: Path, names: list[str] | None, inputs: Sequence[Tensor]) -> list[list[int]]:
    """Each input's columns: in order, unless the header names them, as in mask_0 or x[3]."""
    sizes = [math.prod(tensor.shape) for tensor in inputs]
    if names:
        named = []
        for tensor in inputs:
            pattern = re.compile(rf"(?:{re.escape(tensor.name)}|{tensor.member})[_.\[ ]?(\d*)\]?", re.IGNORECASE)
            found = [
                (int(match[1] or 0), column) for column, name in enumerate(names) if (match := pattern.fullmatch(name))
            ]
            named.append([column for _, column in sorted(found)])
        if list(map(len, named)) == sizes and len({column for own in named for column in own}) == sum(sizes):
            return named
        if len(inputs) > 1:
            raise InputError(
                f"The header of {path} is ambiguous: it does not say which columns belong to which input. "
                f"Name them like {', '.join(f'{tensor.name}_0' for tensor in inputs)}, or delete the header."
            )
    return [list(range(sum(sizes[:index]), sum(sizes[: index + 1]))) for index in range(len(sizes))]
