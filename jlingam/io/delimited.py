"""CSV, TSV and space-separated text: finding the table's lines, for pandas to parse."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jlingam.io.body import read_body
from jlingam.io.cells import Columns, as_columns, may_be_labels
from jlingam.io.layout import (
    SAMPLE_ROWS,
    TableLayout,
    common_width,
    data_rows,
    find_layout,
    rows_of_categories,
)
from jlingam.io.numbers import decimal_mark, is_number
from jlingam.io.rows import Row

_LARGE_FILE = 1 << 20  # characters; beyond this, the first rows say which columns are numbers
_SAMPLE_CHARACTERS = 1 << 20
_DELIMITERS = ("\t", ";", "|", ",", " ")  # the rarer inside a cell, the earlier


def read_delimited(
    text: str, delimiter: str | None, decimal: str | None, header: bool | None, notices: list[str]
) -> Columns:
    """Return the columns of a text file, detecting whichever option is ``None``."""
    lines = _split_lines(text)
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # as Excel writes it
        delimiter = delimiter or hint[1]
        lines[0] = ""
    if delimiter and not delimiter.isascii():  # pandas needs one byte
        lines = [line.replace(delimiter, "\x01") for line in lines]
        delimiter = "\x01"
    sizes = itertools.accumulate(map(len, lines[:SAMPLE_ROWS]))
    head = lines[: max(20, sum(size < _SAMPLE_CHARACTERS for size in sizes))]
    delimiter = delimiter or _find_delimiter(head)
    first_rows = list(_split_rows(head, delimiter))
    layout = find_layout(first_rows, header, notices)
    first_cells = (row.cells for row in first_rows if row.line >= layout.first_line)
    sample = list(itertools.zip_longest(*first_cells, fillvalue=""))  # by column
    with contextlib.suppress(ValueError):  # later rows may settle it
        decimal = decimal or decimal_mark(sample)

    line_numbers, records = _data_records(lines, layout, delimiter, notices)
    as_text = set(range(layout.width))
    if len(text) > _LARGE_FILE:
        as_text -= {j for j, column in enumerate(sample) if _are_measurements(column)}
    try:
        cells = read_body(records, layout.width, delimiter, decimal or ".", as_text)
    except EOFError:
        raise ValueError(
            f"A quote opens on line {line_numbers[-1]} and never closes. Close it, or remove it."
        ) from None
    if decimal is None and any(map(_may_have_decimal_comma, cells)):
        if len(as_text) < layout.width:  # only the spelling can tell
            cells = read_body(records, layout.width, delimiter, ".", range(layout.width))
        decimal = decimal_mark([column.tolist() for column in cells])
    return as_columns(cells, line_numbers, layout, decimal or ".")


def _split_lines(text: str) -> list[str]:
    """Return the lines, whatever ends them."""
    if "\0" in text:
        raise ValueError("The file is not text. Save it as CSV, TSV, xlsx or .npy.")
    if "\r" in text:
        text = re.sub("\r\r*\n?", "\n", text)
    lines = text.removeprefix("\ufeff").removesuffix("\x1a").split("\n")
    if "#" not in text:
        return lines
    # A comment's unpaired quote must not swallow the lines after it.
    return [s.replace('"', "") if s[:1] == "#" and s.count('"') % 2 else s for s in lines]


def _split_rows(
    lines: Sequence[str], delimiter: str, starts: Iterable[int] | None = None
) -> Iterator[Row]:
    """Yield the rows that are not blank: all, or those that begin at the indices ``starts``."""

    def line_at(k: int) -> str:
        return lines[k].replace("\t", " ").strip() if delimiter == " " else lines[k]

    def cells_ignoring_quotes(k: int) -> list[str]:
        cells = lines[k].replace('"', "").split(None if delimiter == " " else delimiter)
        return [cell.strip() for cell in cells]

    stop = 0
    for start in range(len(lines)) if starts is None else starts:
        if start < stop:  # inside the quotes of the row above
            continue
        following = (line_at(k) + "\n" for k in range(start, len(lines)))
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            raise ValueError(
                f"Row {start + 1} cannot be read ({error}); is a quote unclosed?"
            ) from None
        stop = start + reader.line_num
        if any(cells):
            spanned = map(cells_ignoring_quotes, range(start, stop)) if stop > start + 1 else ()
            yield Row(start + 1, cells, lines[start].lstrip().startswith('"'), list(spanned))


def _find_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that gives at least half of the rows one width."""
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        # Each line that an unclosed quote takes in still counts.
        rows = [
            Row(row.line, cells)
            for row in _split_rows(lines, delimiter)
            if not row.is_comment
            for cells in (row.spanned if len(row.spanned) > 10 else [row.cells])
            if cells
        ]
        width = common_width(rows)
        if width > 1 and 2 * sum(len(row.cells) == width for row in rows) >= len(rows):
            return delimiter
    for delimiter in _DELIMITERS:
        rows = list(_split_rows(lines, delimiter))
        if not common_width(rows) and 2 * len(rows_of_categories(rows)) > len(rows):
            return delimiter
    return "\t"  # a single column


def _data_records(
    lines: list[str], layout: TableLayout, delimiter: str, notices: list[str]
) -> tuple[list[int], list[str]]:
    """Return the line number and the text of each row of data.

    pandas would pad a short row, and cannot say which line a row came from. So `data_rows` first
    judges the lines that may be something else: the irregular ones, and the last ones.
    """
    first = layout.first_line - 1
    body = np.array(lines[first:], object)
    is_data = _are_regular(lines[first:], layout.width, delimiter)
    is_data[np.flatnonzero(is_data)[-SAMPLE_ROWS:]] = False
    doubtful = list(_split_rows(lines, delimiter, (first + np.flatnonzero(~is_data)).tolist()))
    for row in doubtful:
        if row.spanned:
            start = row.line - layout.first_line
            span = slice(start, start + len(row.spanned))
            body[start] = "\n".join(body[span])
            is_data[span] = False
    for row in data_rows(doubtful, layout.width, notices):
        is_data[row.line - layout.first_line] = True
    return (layout.first_line + np.flatnonzero(is_data)).tolist(), body[is_data].tolist()


def _are_regular(lines: list[str], width: int, delimiter: str) -> np.ndarray:
    """Mark the lines that are surely one whole row of ``width`` cells, and no comment."""
    quoted_cell = re.compile(rf'"(?<![^{re.escape(delimiter)}]")[^"]*(?:""[^"]*)*"')
    bare = [quoted_cell.sub("_", line) if '"' in line else line for line in lines]
    if delimiter == " ":
        widths = np.array([len(line.split()) for line in bare])
    else:
        widths = np.array([line.count(delimiter) for line in bare]) + 1
    has_unpaired_quote = np.array(['"' in line for line in bare])
    filler = f' \t\xa0"{delimiter}'
    is_blank_or_comment = np.array([line.lstrip(filler)[:1] in ("", "#", "/") for line in lines])
    return (widths == width) & ~has_unpaired_quote & ~is_blank_or_comment


def _are_measurements(cells: Sequence[str]) -> bool:
    """Tell whether cells are numbers whose spelling need not be kept, as that of labels is."""
    return all(map(is_number, cells)) and not may_be_labels(cells)


def _may_have_decimal_comma(column: np.ndarray) -> bool:
    """Tell whether a column could hold 1,5, or 1.003 for a thousand and three beside 858."""
    if column.dtype == object:
        return any(("," in cell or "." in cell) and is_number(cell) for cell in column.tolist())
    largest = np.abs(column).max()
    return bool(largest < 1000 and largest % 1 == 0 and (column % 1 != 0).any())
