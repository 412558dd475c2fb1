"""Where the header and the data are, in rows of cells."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jlingam.io.header import are_units, find_header, pad_left, signs_of_a_header, stacked_header
from jlingam.io.numbers import is_missing, is_number
from jlingam.io.rows import Row, check_quotes, describe_lines
from jlingam.io.vocabulary import may_be_summary

SAMPLE_ROWS = 300  # that the layout is judged from


class TableLayout(NamedTuple):
    """What the first rows say about a table."""

    names: list[str] | None  # one for each column; an unnamed one is ""
    first_line: int  # of the data
    width: int
    index_columns: int = 0  # how many of the first columns the header says are an index


def common_width(rows: Sequence[Row]) -> int:
    """Return the most usual number of cells among the rows that hold a number."""
    widths = [len(row.cells) for row in rows if not row.is_comment and row.has_number]
    return collections.Counter(widths[::-1]).most_common(1)[0][0] if widths else 0


def rows_of_categories(rows: Sequence[Row]) -> list[Row]:
    """Return the rows of a table of words alone; none unless two of its columns have few levels."""
    body = [row for row in rows if not row.is_comment]
    widths = collections.Counter(len(row.cells) for row in body).most_common(1)
    full = [row for row in body if len(row.cells) == widths[0][0]]
    columns = zip(*(row.cells for row in full), strict=True)
    return full if sum(2 * len(set(column)) < len(full) for column in columns) > 1 else []


def _layout_of_words(full: list[Row], header: bool | None, notices: list[str]) -> TableLayout:
    """Return the layout of words alone: the first row is a header, unless most of it recurs."""
    first = full[0]
    width = len(first.cells)
    recurring = sum(any(row.cells[j] == first.cells[j] for row in full[1:]) for j in range(width))
    if header is None and 2 * recurring > width:
        notices.append(f"Took line {first.line} as data. If not, say so with the header option.")
    elif header is not False:
        return TableLayout(first.cells, full[1].line, width)
    return TableLayout(None, first.line, width)


def find_layout(rows: Sequence[Row], header: bool | None, notices: list[str]) -> TableLayout:
    """Return the header's names, if any, and where the data begin, below titles and comments."""
    width = common_width(rows)
    check_quotes(rows, width)
    if not width and (full := rows_of_categories(rows)):
        layout = _layout_of_words(full, header, notices)
        _report_titles([row for row in rows if row.line < full[0].line], notices)
        return layout
    if not width and any(row.is_comment and row.has_number for row in rows):
        raise ValueError(
            "The file has no rows of numbers but comments. If its labels begin with # or //, put "
            "them in quotes."
        )
    if not width:
        raise ValueError("The file has no rows of numbers." if rows else "The file is empty.")
    full = [row for row in rows if len(row.cells) == width and not row.is_comment]
    lower_rows = full[len(full) // 2 :][:30]
    numeric = [j for j in range(width) if any(is_number(row.cells[j]) for row in lower_rows)]
    start = _first_of_data(rows, [_is_data(row, width, numeric) for row in rows])
    if header is not False and (stacked := stacked_header(rows, start, width)):
        notices.append(f"Joined the {stacked.rows} rows of the header into names.")
        return TableLayout(stacked.names, rows[stacked.rows].line, width, stacked.index_columns)
    found = find_header(rows[:start], width, numeric) if header is not False else None
    if found and start + 1 < len(rows) and are_units(rows[start], width, numeric):
        start += 1
    names, header_row = found or (None, None)
    above = [row for row in rows[:start] if not row.is_comment]
    if not names and above and header is not False and _is_broken_header(above[-1], width):
        raise ValueError(
            f"Line {above[-1].line} has {len(above[-1].cells)} names, but the rows below it have "
            f"{width} cells. Quote any name that holds the separator; if that line is a title, "
            "say that there is no header."
        )
    signs = 0 if names or header is not None else signs_of_a_header(rows[start:], numeric)
    if (not names and header) or signs > 1:
        header_row = rows[start]
        names = pad_left(header_row.cells, width)
        start += 1
    if signs:
        notices.append(
            f"Took line {rows[start - 1].line} as the header, though it holds numbers."
            if names
            else f"Took line {rows[start].line} as data, though it is unlike the rows below."
        )
        notices[-1] += " If that is wrong, say so with the header option."
    if start >= len(rows):
        raise ValueError("The file has no rows below its header.")
    _report_titles([row for row in rows[:start] if row is not header_row], notices)
    return TableLayout(names, rows[start].line, width)


def _report_titles(skipped: Sequence[Row], notices: list[str]) -> None:
    if skipped:
        where = describe_lines([row.line for row in skipped])
        notices.append(f"Skipped {where} above the data: titles, comments or units.")


def _is_data(row: Row, width: int, numeric: list[int]) -> bool:
    """Tell whether, in the ``numeric`` columns, a row has mostly numbers or marks for no value."""
    if row.is_comment or (len(row.cells) < width and not all(map(is_number, row.cells))):
        return False
    cells = [row.cells[j] for j in numeric if j < len(row.cells)]
    numbers = sum(map(is_number, cells))
    filled = sum(not is_missing(cell) for cell in cells)
    return 2 * numbers >= filled and (numbers > 0 or all(cells))


def _first_of_data(rows: Sequence[Row], is_data: list[bool]) -> int:
    """Return the index of the first row of data, passing over any summaries above the header."""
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


def data_rows(rows: Sequence[Row], width: int, notices: list[str]) -> list[Row]:
    """Return the ``rows`` of a table's body less comments and final notes; refuse a ragged one."""
    check_quotes(rows, width)
    if comments := [row.line for row in rows if row.is_comment]:
        notices.append(
            f"Skipped {describe_lines(comments)} among the data as comments. If a row's label "
            "begins with # or //, put it in quotes."
        )
    body = [row for row in rows if not row.is_comment]
    if not body:
        raise ValueError("The file has no rows below its header.")
    if notes := _notes_below(body, width):
        notices.append(f"Skipped {describe_lines(sorted(notes))} below the data: notes or totals.")
        body = [row for row in body if row.line not in notes]
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            count = "1 cell" if len(row.cells) == 1 else f"{len(row.cells)} cells"
            raise ValueError(
                f"Row {row.line} has {count}, but the other rows have {width}. Mark a missing "
                "value with NA, and quote text that holds the separator."
            )
    return body


def _notes_below(body: list[Row], width: int) -> set[int]:
    """Return the last lines that are no rows of the table. Full rows of totals come later."""
    notes = set()
    for row in reversed(body[1:]):
        filled = [cell for cell in row.cells if not is_missing(cell)]
        is_short = len(row.cells) < width
        is_summary = bool(filled) and may_be_summary(filled[0])
        is_note = is_short or (len(filled) == 1 and (" " in filled[0] or is_summary))
        if (is_summary and is_short) or (filled and is_note and not row.has_number):
            notes.add(row.line)
        elif not is_summary:
            break
    return notes
