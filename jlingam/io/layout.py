"""Where the header and the data are, in rows of cells."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from jlingam.io.numbers import is_missing, is_number


class Row(NamedTuple):
    """A row that is not blank."""

    line: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether it starts with # and is not data, as a row from #N/A or #12 would be."""
        first = self.cells[0]
        return first.startswith(("#", "//")) and not re.match(r"#(\d+$|[A-Z/0]+[!?]$|N/A$)", first)


class Layout(NamedTuple):
    """What the first rows say about a table."""

    names: list[str] | None  # one for each column; an unnamed one is ""
    first_line: int  # of the data
    width: int


def common_width(rows: Sequence[Row]) -> int:
    """Return the most usual number of cells among the rows that hold a number."""
    widths = [
        len(row.cells) for row in rows if not row.is_comment and any(map(is_number, row.cells))
    ]
    return collections.Counter(widths[::-1]).most_common(1)[0][0] if widths else 0


def find_layout(rows: Sequence[Row], header: bool | None, notices: list[str]) -> Layout:
    """Find the header, if any, below any titles and comments."""
    width = common_width(rows)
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

    start = next((k for k, row in enumerate(rows) if is_data(row)), len(rows) - 1)
    above = [row for row in rows[:start] if not row.is_comment] or rows[:start]
    candidates = [_names(row, width, numeric) for row in above[-2:]]
    names = candidates[-1] if candidates else None
    if names and len(candidates) == 2 and candidates[0] and _are_units(names, numeric):
        names = candidates[0]
    if not names and above and header is not False and _is_broken_header(above[-1], width):
        raise ValueError(
            f"Line {above[-1].line} has {len(above[-1].cells)} names, but the rows below it have "
            f"{width} cells. Quote any name that holds the separator; if that line is a title, "
            "say that there is no header."
        )
    if header is False:
        names = None
    elif not names and (header or _are_numbered(rows[start:], numeric)):
        names, start = _padded(rows[start].cells, width), start + 1
        if not header:
            notices.append(
                f"Took line {rows[start - 1].line} as the header, as it counts the columns."
            )
    if start >= len(rows):
        raise ValueError("The file has no rows below its header.")
    if (skipped := start - bool(names)) > 0:
        notices.append(
            f"Skipped {skipped} title or comment line{'s' * (skipped > 1)} above the data."
        )
    return Layout(names, rows[start].line, width)


def _padded(cells: list[str], width: int) -> list[str]:
    """R leaves out the name of its first column, of row names."""
    return [""] * (width - len(cells)) + cells


def _names(row: Row, width: int, numeric: list[int]) -> list[str] | None:
    cells = row.cells
    if row.is_comment:  # as numpy.savetxt writes a header
        first = cells[0].lstrip("#/ ")
        cells = [first, *cells[1:]] if first else cells[1:] if len(cells) > width else cells
        if len(cells) != width:
            return None
    while len(cells) > width and not cells[-1]:
        cells = cells[:-1]
    if len(cells) == width - 1 and width - 1 not in numeric and 0 in numeric:
        cells = [*cells, ""]  # the data's lines end in a separator
    if not max(width - 1, min(width, 2)) <= len(cells) <= width:
        return None
    names = _padded(cells, width)
    return names if 2 * sum(bool(names[j]) for j in numeric) > len(numeric) else None


def _is_broken_header(row: Row, width: int) -> bool:
    """Tell a row of the wrong number of short names from a title."""
    named = [cell for cell in row.cells if cell]
    return not row.is_comment and len(named) > max(2, width / 2)


def _are_units(names: list[str], numeric: list[int]) -> bool:
    cells = [names[j] for j in numeric]
    return len(set(cells)) < len(cells) or all(re.fullmatch(r"[(\[].*[)\]]|", c) for c in cells)


def _are_numbered(rows: Sequence[Row], numeric: list[int]) -> bool:
    """Recognise a header such as 0, 1, 2 or 2021, 2022, above rows that are not whole numbers."""
    first = [cell for j, cell in enumerate(rows[0].cells) if j in numeric and (cell or j)]
    if len(first) < 2 or not all(cell.isdecimal() for cell in first):
        return False
    counts = [int(cell) for cell in first] == list(range(int(first[0]), int(first[0]) + len(first)))
    below = [cell for row in rows[1:20] for cell in row.cells[-len(first) :]]
    return counts and (
        not rows[0].cells[0] or 2 * sum(c.lstrip("-").isdecimal() for c in below) < len(below)
    )
