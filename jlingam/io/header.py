"""Which of the rows above the data names the columns."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jlingam.io.numbers import is_missing, is_number, parse
from jlingam.io.rows import Row
from jlingam.io.vocabulary import is_unit

_MOST_LEVELS = 4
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


def stacked_names(rows: Sequence[Row], start: int, width: int) -> tuple[list[str], int, int] | None:
    """Read a header of several levels, as pandas writes one, where the numbers ``start``.

    Returns the joined names, the header's number of rows, and that of the index's columns.
    """
    top = list(itertools.takewhile(lambda row: len(row.cells) == width, rows[: _MOST_LEVELS + 2]))
    filled = [sum(map(bool, row.cells)) for row in top]
    # Below the levels, a row names the index and nothing else.
    ends = (k for k in range(2, len(top) - 1) if not any(top[k].cells[filled[k] :]))
    end = next((k for k in ends if filled[k] < min(width - 1, filled[k - 1])), None)
    levels = [row.cells for row in top[: start if end is None else end]]
    if not 2 <= len(levels) < len(top) or any(row.is_comment for row in top):
        return None
    index = top[end].cells[: filled[end]] if end else [""] * (not levels[-1][0])
    # A sheet merges the equal cells of a level.
    spread = [_carried_on(row[len(index) :]) for row in levels]
    names = [" ".join(filter(None, parts)) for parts in zip(*spread, strict=True)]
    repeats = [len(set(level)) < len(level) for level in spread]
    are_words = not any(is_number(cell) for row in levels for cell in row)
    is_stacked = repeats[0] or are_words if end else all(repeats) and all(map(all, spread))
    if not is_stacked or any(map(is_number, index)) or len(set(names)) < len(names):
        return None
    return index + names, len(levels) + bool(end), len(index) * bool(end)


def _carried_on(cells: list[str]) -> list[str]:
    return [next(filter(None, cells[j::-1]), "") for j in range(len(cells))]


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
    distances = [_distance(first[j], [row[j] for row in below]) for j in places]
    # Above decimals, one whole number that is well out of its column's range is enough.
    apart = len(below) >= 5 and (min(distances) > 2 or (unlike and max(distances) > 1))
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


def _distance(cell: str, column: list[str]) -> float:
    """Measure how far a cell lies outside a column's range, in widths of that range."""
    value, *others = (
        parse(c, ".") or parse(c, ",") or 0.0 for c in [cell, *filter(is_number, column)]
    )
    beyond = max(min(others) - value, value - max(others)) if others else 0
    return beyond / (max(others) - min(others) or 1e-300) if beyond > 0 else 0


def _is_corner(cell: str, labels: list[str]) -> bool:
    """Tell whether a cell heads the column of ``labels``, rather than being one of them."""
    if cell in labels:
        return False
    numbered = all(re.search(r"\d", label) for label in labels) and not re.search(r"\d", cell)
    return not cell or numbered or bool(_CORNER.fullmatch(cell) and not re.search(r"\d", cell))
