"""Where the header and the data are, in rows of cells."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jlingam.io.header import are_units, names_among, padded, signs_of_a_header, stacked_names
from jlingam.io.numbers import is_missing, is_number
from jlingam.io.rows import Row, check_quotes, listed_lines
from jlingam.io.vocabulary import may_be_summary


class Layout(NamedTuple):
    """What the first rows say about a table."""

    names: list[str] | None  # one for each column; an unnamed one is ""
    first_line: int  # of the data
    width: int
    index_columns: int = 0  # how many of the first columns the header says are an index


def common_width(rows: Sequence[Row]) -> int:
    """Return the most usual number of cells among the rows that hold a number."""
    widths = [
        len(row.cells) for row in rows if not row.is_comment and any(map(is_number, row.cells))
    ]
    return collections.Counter(widths[::-1]).most_common(1)[0][0] if widths else 0


def rows_of_levels(rows: Sequence[Row]) -> list[Row]:
    """Return the rows of a table of words alone; none unless two of its columns have few levels."""
    body = [row for row in rows if not row.is_comment]
    widths = collections.Counter(len(row.cells) for row in body).most_common(1)
    full = [row for row in body if len(row.cells) == widths[0][0]]
    columns = zip(*(row.cells for row in full), strict=True)
    return full if sum(2 * len(set(own)) < len(full) for own in columns) > 1 else []


def _layout_of_words(full: list[Row], header: bool | None, notices: list[str]) -> Layout:
    """The first row is a header, unless most of its cells recur below it."""
    first, width = full[0], len(full[0].cells)
    recurring = sum(any(row.cells[j] == first.cells[j] for row in full[1:]) for j in range(width))
    if header is None and 2 * recurring > width:
        notices.append(f"Took line {first.line} as data. If not, say so with the header option.")
    elif header is not False:
        return Layout(first.cells, full[1].line, width)
    return Layout(None, first.line, width)


def find_layout(rows: Sequence[Row], header: bool | None, notices: list[str]) -> Layout:
    """Find the header, if any, below any titles and comments."""
    width = common_width(rows)
    check_quotes(rows, width)
    if not width and (full := rows_of_levels(rows)):
        layout = _layout_of_words(full, header, notices)
        return _below_titles(layout, [row for row in rows if row.line < full[0].line], notices)
    if not width and any(row.is_comment and any(map(is_number, row.cells)) for row in rows):
        raise ValueError(
            "The file has no rows of numbers but comments. If its labels begin with # or //, put "
            "them in quotes."
        )
    if not width:
        raise ValueError("The file has no rows of numbers." if rows else "The file is empty.")
    full = [row for row in rows if len(row.cells) == width and not row.is_comment]
    numeric = [
        j
        for j in range(width)
        if any(is_number(row.cells[j]) for row in full[len(full) // 2 :][:30])
    ]

    def is_data(row: Row) -> bool:
        if row.is_comment or (len(row.cells) < width and not all(map(is_number, row.cells))):
            return False
        cells = [row.cells[j] for j in numeric if j < len(row.cells)]
        numbers, words = sum(map(is_number, cells)), sum(not is_missing(c) for c in cells)
        return 2 * numbers >= words and (numbers > 0 or all(cells))

    start = _first_of_data(rows, [is_data(row) for row in rows])
    if header is not False and (stacked := stacked_names(rows, start, width)):
        levels, start, index_columns = stacked
        notices.append(f"Joined the {start} rows of the header into names.")
        return Layout(levels, rows[start].line, width, index_columns)
    found = names_among(rows[:start], width, numeric) if header is not False else None
    if found and start + 1 < len(rows) and are_units(rows[start], width, numeric):
        start += 1
    names, source = found or (None, None)
    above = [row for row in rows[:start] if not row.is_comment]
    if not names and above and header is not False and _is_broken_header(above[-1], width):
        raise ValueError(
            f"Line {above[-1].line} has {len(above[-1].cells)} names, but the rows below it have "
            f"{width} cells. Quote any name that holds the separator; if that line is a title, "
            "say that there is no header."
        )
    signs = 0 if names or header is not None else signs_of_a_header(rows[start:], numeric)
    if (not names and header) or signs > 1:
        source, start = rows[start], start + 1
        names = padded(source.cells, width)
    if signs:
        notices.append(
            f"Took line {rows[start - 1].line} as the header, though it holds numbers."
            if names
            else f"Took line {rows[start].line} as data, though it is unlike the rows below."
        )
        notices[-1] += " If that is wrong, say so with the header option."
    if start >= len(rows):
        raise ValueError("The file has no rows below its header.")
    above = [row for row in rows[:start] if row is not source]
    return _below_titles(Layout(names, rows[start].line, width), above, notices)


def _below_titles(layout: Layout, skipped: Sequence[Row], notices: list[str]) -> Layout:
    if lines := [row.line for row in skipped]:
        notices.append(f"Skipped {listed_lines(lines)} above the data: titles, comments or units.")
    return layout


def _first_of_data(rows: Sequence[Row], is_data: list[bool]) -> int:
    """Find where the numbers begin, passing over any summaries that stand above the header."""
    observations = (
        k for k, row in enumerate(rows) if is_data[k] and not may_be_summary(row.cells[0])
    )
    start = next(observations, None)
    if start is None or start > 30:  # the labels are categories
        return is_data.index(True) if any(is_data) else len(rows) - 1
    while start and is_data[start - 1]:
        start -= 1
    return start


def _is_broken_header(row: Row, width: int) -> bool:
    """Tell a row of the wrong number of short names from a title."""
    named = [cell for cell in row.cells if cell]
    return len(named) > max(2, width / 2)
