"""CSV, TSV and space-separated text."""

import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jlingam.io.bulk import read_body
from jlingam.io.cells import Columns, may_be_labels, parse_rows
from jlingam.io.decoding import decode
from jlingam.io.layout import Layout, common_width, find_layout, rows_of_levels
from jlingam.io.numbers import decimal_mark, parse
from jlingam.io.rows import Row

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
    rows = list(_rows(lines, delimiter))
    decimal = decimal or decimal_mark([row.cells for row in rows if row.line >= layout.first_line])
    return parse_rows(rows, layout, decimal or ".", notices)


def _inspect(
    lines: list[str],
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    notices: list[str],
) -> tuple[list[Row], Layout, str, str | None]:
    """Return the first rows of data, the layout, the delimiter and any sure decimal mark."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint
        delimiter, lines[0] = delimiter or declared[1], ""
    sizes = itertools.accumulate(map(len, lines[:SAMPLE_ROWS]))
    head = lines[: max(20, sum(size < _SAMPLE_CHARACTERS for size in sizes))]
    delimiter = delimiter or _delimiter(head)
    sample = list(_rows(head, delimiter))
    layout = find_layout(sample, header, notices)
    body = [row for row in sample if row.line >= layout.first_line]
    with contextlib.suppress(ValueError):  # later rows may settle it
        decimal = decimal or decimal_mark([row.cells for row in body])
    return body, layout, delimiter, decimal


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # A comment's stray quote must not swallow the lines after it.
    ended = ((s.replace('"', "") if s[:1] == "#" and s.count('"') % 2 else s) + "\n" for s in lines)
    reader, done = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            own, trimmed = lines[done : reader.line_num], [cell.strip() for cell in cells]
            if any(trimmed):
                spanned = [_unquoted(line, delimiter) for line in own] if len(own) > 1 else ()
                yield Row(done + 1, trimmed, own[0].lstrip()[:1] == '"', spanned)
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"Row {done + 1} cannot be read ({error}); is a quote unclosed?") from None


def _unquoted(line: str, delimiter: str) -> list[str]:
    cells = line.replace('"', "").split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        # Each line that a stray quote takes in still counts.
        rows = [
            Row(row.line, cells)
            for row in _rows(lines, delimiter)
            if not row.is_comment
            for cells in (row.spanned if len(row.spanned) > 10 else [row.cells])
            if cells
        ]
        width = common_width(rows)
        if width > 1 and 2 * sum(len(row.cells) == width for row in rows) >= len(rows):
            return delimiter
    for delimiter in _DELIMITERS:
        rows = list(_rows(lines, delimiter))
        if not common_width(rows) and 2 * len(rows_of_levels(rows)) > len(rows):
            return delimiter
    return "\t"  # a single column


def _read_quickly(
    raw: bytes, delimiter: str | None, decimal: str | None, header: bool | None, notices: list[str]
) -> Columns | None:
    """Hand a regular UTF-8 table to pandas' parser. Anything unusual returns ``None``."""
    try:
        head = raw[:_SAMPLE_CHARACTERS].splitlines(keepends=True)[:-1][:SAMPLE_ROWS]
        lines = decode(b"".join(head), "utf-8", notices).split("\n")
        sample, layout, delimiter, sure = _inspect(lines, delimiter, decimal, header, notices)
        decimal = sure or decimal_mark([row.cells for row in sample]) or "."
        kinds = np.array([[parse(cell, decimal) is None for cell in row.cells] for row in sample])
        text = np.flatnonzero(kinds.all(axis=0)).tolist()
        start = sum(map(len, head[: layout.first_line - 1]))
        columns = enumerate(zip(*(row.cells for row in sample), strict=True))
        labels = [j for j, column in columns if j not in text and may_be_labels(column)]
        values, cells = read_body(raw, start, layout.width, text + labels, delimiter, decimal)
        typed = {j: np.array(column, object) for j, column in cells.items()}
        for j in labels:
            numbers = {cell: parse(cell, decimal) for cell in set(cells[j])}
            if None in numbers.values():
                return None
            values[:, j] = list(map(numbers.get, cells.pop(j)))
    except (ImportError, ValueError):  # the plain reader then does the work, or names the cause
        return None
    if not sure and _may_have_dotted_thousands(values):
        return None
    if any(cell.startswith(("#", "//")) for cell in cells.get(0, ())):
        return None
    # A cell over several lines may have swallowed rows.
    if any("\n" in cell and delimiter in cell for column in cells.values() for cell in column):
        return None
    words = {j: {k: c for k, c in enumerate(column) if c} for j, column in cells.items()}
    places = _Places(raw, delimiter, layout.first_line, len(values))
    return Columns(layout.names, values, places, words, set(text), typed, layout.index_columns)


def _may_have_dotted_thousands(values: np.ndarray) -> bool:
    largest = np.abs(values).max(axis=0)
    suspects = values[:, (largest < 1000) & (largest == np.trunc(largest))]
    return bool((suspects != np.trunc(suspects)).any())


class _Places(Sequence[int]):
    """The lines of the rows that pandas read. Only a message needs them, so they wait for one."""

    def __init__(self, raw: bytes, delimiter: str, first: int, count: int) -> None:
        self._raw, self._delimiter, self._first, self._count = raw, delimiter, first, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._lines[index]

    @functools.cached_property
    def _lines(self) -> Sequence[int]:
        if self._raw.rstrip().count(b"\n") + 2 == self._first + self._count:  # no blank lines
            return range(self._first, self._first + self._count)
        rows = _rows(decode(self._raw, None, []).split("\n"), self._delimiter)
        return [row.line for row in rows if row.line >= self._first]
