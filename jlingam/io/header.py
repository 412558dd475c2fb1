"""Which of the rows above the data names the columns."""

import re
from collections.abc import Sequence

import numpy as np

from jlingam.io.numbers import is_missing, is_number, parse
from jlingam.io.rows import Row
from jlingam.io.vocabulary import is_unit

_DASHES = ("", "-", "–", "—")
_CORNER = re.compile(r"(?i)(sample|subject|name|label|id|row|time|date|year|wave\w*|gene)s?(\W.*)?")


def names_among(
    above: Sequence[Row], width: int, numeric: list[int]
) -> tuple[list[str], Row] | None:
    """Choose the header among the rows ``above`` the data. Returns its names, and the row."""
    rows = [row for row in above if not row.is_comment] or list(above)
    # Below a header there may be units, and a further row about them, as loggers write.
    for k in range(max(0, len(rows) - 3), len(rows) - 1):
        names = _names(rows[k], width, numeric)
        if names and _are_distinct(names, numeric) and are_units(rows[k + 1], width, numeric):
            return names, rows[k]
    last = _names(rows[-1], width, numeric) if rows else None
    upper = _names(rows[-2], width, numeric) if len(rows) > 1 else None
    if upper and _are_distinct(upper, numeric):
        if last and (not _are_distinct(last, numeric) or _outranks(upper, rows[-2], rows[-1])):
            return upper, rows[-2]
        if not last and len(rows[-1].cells) == width:
            return upper, rows[-2]
    return (last, rows[-1]) if last else None


def are_units(row: Row, width: int, numeric: list[int]) -> bool:
    """Tell whether a row gives the columns' units. A dash or a 1 stands for having none."""
    if row.is_comment or len(row.cells) > width:
        return False
    cells = [padded(row.cells, width)[j] for j in numeric]
    if re.fullmatch(r"(?i)\W*units?\W*", row.cells[0]):
        return True
    words = [cell for cell in cells if not is_missing(cell) and cell != "1"]
    if not words:
        return all(cell in _DASHES for cell in (*cells, row.cells[0]))
    return not any(map(is_number, words)) and 2 * sum(map(is_unit, words)) >= len(words)


def signs_of_a_header(rows: Sequence[Row], numeric: list[int]) -> int:
    """Count the signs that the first of ``rows`` is a header of numbers, such as 400, 450."""
    first, below = rows[0].cells, [r.cells for r in rows[1:] if len(r.cells) == len(rows[0].cells)]
    places = [j for j in numeric if j < len(first) and (first[j] or j)]
    names = [first[j] for j in places]
    if len(set(names)) < max(2, len(names)) or not all(map(is_number, names)) or not below:
        return 0
    whole = all(name.isdecimal() for name in names)
    share_whole = np.mean([row[j].lstrip("-").isdecimal() for row in below for j in places])
    counts = whole and (np.diff([int(name) for name in names]) == 1).all()
    if counts and (not first[0] or share_whole < 0.5):
        return 2
    unlike = whole and share_whole < 0.1 and len(below) >= 3
    apart = len(below) >= 5 and all(_lies_apart(first[j], [r[j] for r in below]) for j in places)
    labelled = 0 not in places and _is_corner(first[0], [row[0] for row in below])
    return int(unlike) + int(apart) + int(labelled)


def padded(cells: list[str], width: int) -> list[str]:
    """R leaves out the name of its first column, of row names."""
    return [""] * (width - len(cells)) + cells


def _names(row: Row, width: int, numeric: list[int]) -> list[str] | None:
    cells = row.cells
    if row.is_comment:  # as numpy.savetxt writes a header
        first = cells[0].lstrip("#/ ")
        cells = [first, *cells[1:]] if first else cells[1:] if len(cells) > width else cells
        if len(cells) != width or _is_data_set_aside([cells[j] for j in numeric]):
            return None
    while len(cells) > width and not cells[-1]:
        cells = cells[:-1]
    if len(cells) == width - 1 and width - 1 not in numeric and 0 in numeric:
        cells = [*cells, ""]  # the data's lines end in a separator
    if not max(width - 1, min(width, 2)) <= len(cells) <= width:
        return None
    names = padded(cells, width)
    return names if 2 * sum(bool(names[j]) for j in numeric) > len(numeric) else None


def _is_data_set_aside(cells: list[str]) -> bool:
    return all(map(is_number, cells)) and not all(cell.isdecimal() for cell in cells)


def _are_distinct(names: list[str], numeric: list[int]) -> bool:
    return len({names[j] for j in numeric}) == len(numeric)


def _outranks(names: list[str], upper: Row, lower: Row) -> bool:
    """Tell whether, of two rows of words, the upper is the header and not a title or codes."""
    adjacent = lower.line == upper.line + 1 and len(upper.cells) >= len(lower.cells)
    prose = any(" " in name or is_number(name) for name in names)
    codes = len({name.rstrip("0123456789") for name in names}) == 1 or max(map(len, names)) == 1
    return adjacent and not prose and not codes


def _lies_apart(cell: str, column: list[str]) -> bool:
    value, *others = (
        parse(c, ".") or parse(c, ",") or 0.0 for c in [cell, *filter(is_number, column)]
    )
    return bool(others) and abs(2 * value - min(others) - max(others)) > 5 * np.ptp(others)


def _is_corner(cell: str, labels: list[str]) -> bool:
    """Tell whether a cell heads the column of ``labels``, rather than being one of them."""
    if cell in labels:
        return False
    numbered = all(re.search(r"\d", label) for label in labels) and not re.search(r"\d", cell)
    return not cell or numbered or bool(_CORNER.fullmatch(cell) and not re.search(r"\d", cell))
