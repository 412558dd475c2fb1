"""CSV, TSV and space-separated text."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jlingam.io.cells import Columns, is_summary, parse_rows
from jlingam.io.layout import Layout, Row, common_width, find_layout
from jlingam.io.numbers import decimal_mark, is_missing, parse

SAMPLE_ROWS = 300

_SAMPLE_CHARACTERS = 1 << 20
_DELIMITERS = ("\t", ";", "|", ",", " ")  # the rarer inside a cell, the earlier


def read_delimited(
    text: str, delimiter: str | None, decimal: str | None, header: bool | None, notices: list[str]
) -> Columns:
    """Split ``text`` into columns, detecting whatever is ``None``."""
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint
        delimiter, lines[0] = delimiter or declared[1], ""
    sizes = itertools.accumulate(map(len, lines[:SAMPLE_ROWS]))
    head = lines[: max(20, sum(size < _SAMPLE_CHARACTERS for size in sizes))]
    delimiter = delimiter or _delimiter(head)
    sample = list(_rows(head, delimiter))
    layout = find_layout(sample, header, notices)
    body = [row for row in sample if row.line >= layout.first_line]
    decimal = decimal or decimal_mark(cell for row in body for cell in row.cells)
    quick = len(lines) > SAMPLE_ROWS and _read_quickly(lines, body, layout, delimiter, decimal)
    return quick or parse_rows(_rows(lines, delimiter), layout, decimal, notices)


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
    lines: list[str], sample: list[Row], layout: Layout, delimiter: str, decimal: str
) -> Columns | None:
    """Hand a regular table to NumPy's parser. Anything unusual returns ``None``."""
    cells = [row.cells for row in sample[:-1]]  # the sample may end inside a quoted cell
    if not cells or any(len(row) != layout.width for row in cells) or delimiter == decimal:
        return None
    if any(is_missing(cell) for row in cells for cell in row):
        return None
    kinds = np.array([[parse(cell, decimal) is None for cell in row] for row in cells])
    is_text = kinds.all(axis=0)
    body = lines[layout.first_line - 1 :]
    while not body[-1].strip():
        body.pop()
    if (kinds != is_text).any() or (
        decimal == "," and (is_text.any() or any("." in s for s in body))
    ):
        return None
    words: dict[int, list[str]] = {j: [] for j in np.flatnonzero(is_text).tolist()}
    try:
        values = np.loadtxt(
            body if decimal == "." else [line.replace(",", ".") for line in body],
            delimiter=None if delimiter == " " else delimiter,
            comments=None,
            quotechar='"',
            ndmin=2,
            converters={
                j: lambda s, seen=seen: seen.append(s.strip()) or np.nan
                for j, seen in words.items()
            }
            or None,
        )
    except ValueError:
        return None
    if values.shape != (len(body), layout.width) or any(
        is_summary(seen[-1]) for seen in words.values()
    ):
        return None
    places = range(layout.first_line, layout.first_line + len(body))
    return Columns(
        layout.names, values, places, {j: dict(enumerate(s)) for j, s in words.items()}, set(words)
    )
