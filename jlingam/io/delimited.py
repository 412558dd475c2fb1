"""CSV, TSV and space-separated text."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jlingam.io.bulk import read_body
from jlingam.io.cells import Columns, is_summary, parse_rows
from jlingam.io.decoding import decode
from jlingam.io.layout import Layout, Row, common_width, find_layout
from jlingam.io.numbers import decimal_mark, parse

SAMPLE_ROWS = 300

_LARGE_FILE = 1 << 20
_SAMPLE_CHARACTERS = 1 << 20
_DELIMITERS = ("\t", ";", "|", ",", " ")  # the rarer inside a cell, the earlier


def read_delimited(
    raw: bytes,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    notices: list[str],
) -> Columns:
    """Split a text file into columns, detecting whatever is ``None``."""
    if len(raw) > _LARGE_FILE and encoding in (None, "utf-8"):
        remarks: list[str] = []
        if found := _read_quickly(raw, delimiter, decimal, header, remarks):
            notices += remarks
            return found
    lines = decode(raw, encoding, notices).split("\n")
    _, layout, delimiter, decimal = _inspect(lines, delimiter, decimal, header, notices)
    return parse_rows(_rows(lines, delimiter), layout, decimal, notices)


def _inspect(
    lines: list[str],
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    notices: list[str],
) -> tuple[list[Row], Layout, str, str]:
    """Return the first rows of data, the layout, the delimiter and the decimal mark."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint
        delimiter, lines[0] = delimiter or declared[1], ""
    sizes = itertools.accumulate(map(len, lines[:SAMPLE_ROWS]))
    head = lines[: max(20, sum(size < _SAMPLE_CHARACTERS for size in sizes))]
    delimiter = delimiter or _delimiter(head)
    sample = list(_rows(head, delimiter))
    layout = find_layout(sample, header, notices)
    body = [row for row in sample if row.line >= layout.first_line]
    return body, layout, delimiter, decimal or decimal_mark(c for row in body for c in row.cells)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A comment's stray quote must not swallow the lines after it.
    ended = ((s.replace('"', "") if s[:1] == "#" and s.count('"') % 2 else s) + "\n" for s in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield Row(reader.line_num, trimmed)
    except csv.Error as error:
        raise ValueError(
            f"Row {reader.line_num} cannot be read ({error}); is a quote unclosed?"
        ) from None


def _delimiter(lines: list[str]) -> str:
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        rows = [row for row in _rows(lines, delimiter) if not row.is_comment]
        width = common_width(rows)
        if width > 1 and 2 * sum(len(row.cells) == width for row in rows) >= len(rows):
            return delimiter
    return "\t"  # a single column


def _read_quickly(
    raw: bytes, delimiter: str | None, decimal: str | None, header: bool | None, notices: list[str]
) -> Columns | None:
    """Hand a regular UTF-8 table to pandas' parser. Anything unusual returns ``None``."""
    try:
        head = raw[:_SAMPLE_CHARACTERS].splitlines(keepends=True)[:-1][:SAMPLE_ROWS]
        lines = decode(b"".join(head), "utf-8", notices).split("\n")
        sample, layout, delimiter, decimal = _inspect(lines, delimiter, decimal, header, notices)
        kinds = np.array([[parse(cell, decimal) is None for cell in row.cells] for row in sample])
        text = np.flatnonzero(kinds.all(axis=0)).tolist()
        start = sum(map(len, head[: layout.first_line - 1]))
        values, cells = read_body(raw, start, layout.width, text, delimiter, decimal)
    except (ImportError, ValueError):  # the plain reader then does the work, or names the cause
        return None
    if any(is_summary(column[-1]) for column in cells.values()):
        return None
    words = {j: dict(enumerate(column)) for j, column in cells.items()}
    places = range(layout.first_line, layout.first_line + len(values))
    return Columns(layout.names, values, places, words, set(text))
