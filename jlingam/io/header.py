"""Which of the rows above the data names the columns.

Throughout, ``width`` is the table's number of columns, and ``numeric`` lists those with numbers.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlingam.io.numbers import is_missing, is_number, parse_number
from jlingam.io.rows import Row
from jlingam.io.vocabulary import is_unit

_MOST_LEVELS = 4
_DASHES = ("", "-", "–", "—")
_NAME_OF_LABELS = re.compile(
    r"(?i)(sample|subject|name|label|id|row|time|date|year|wave\w*|gene)s?(\W.*)?"
)


class StackedHeader(NamedTuple):
    """A header of several levels, as pandas writes one."""

    names: list[str]  # the levels of each column, joined
    rows: int
    index_columns: int


def find_header(
    above: Sequence[Row], width: int, numeric: list[int]
) -> tuple[list[str], Row] | None:
    """Return the names and the row of the header among those ``above`` the data, if any."""
    rows = [row for row in above if not row.is_comment] or list(above)
    # Below a header there may be units, and a further row about them, as loggers write.
    for k in range(max(0, len(rows) - 3), len(rows) - 1):
        names = _as_names(rows[k], width, numeric)
        if names and _are_distinct(names, numeric) and are_units(rows[k + 1], width, numeric):
            return names, rows[k]
    last = _as_names(rows[-1], width, numeric) if rows else None
    upper = _as_names(rows[-2], width, numeric) if len(rows) > 1 else None
    if upper and _are_distinct(upper, numeric):
        if last and (
            not _are_distinct(last, numeric) or _is_upper_the_header(upper, rows[-2], rows[-1])
        ):
            return upper, rows[-2]
        if not last and len(rows[-1].cells) == width:
            return upper, rows[-2]
    return (last, rows[-1]) if last else None


def stacked_header(rows: Sequence[Row], start: int, width: int) -> StackedHeader | None:
    """Return the header of several levels, if there is one above row ``start`` of numbers."""
    top = list(itertools.takewhile(lambda row: len(row.cells) == width, rows[: _MOST_LEVELS + 2]))
    filled = [sum(map(bool, row.cells)) for row in top]
    # Below the levels, a row names the index and nothing else.
    ends = (k for k in range(2, len(top) - 1) if not any(top[k].cells[filled[k] :]))
    end = next((k for k in ends if filled[k] < min(width - 1, filled[k - 1])), None)
    levels = [row.cells for row in top[: start if end is None else end]]
    if not 2 <= len(levels) < len(top) or any(row.is_comment for row in top):
        return None
    unnamed_index = [] if levels[-1][0] else [""]
    index = unnamed_index if end is None else top[end].cells[: filled[end]]
    # A sheet merges the equal cells of a level.
    spread = [_fill_forward(row[len(index) :]) for row in levels]
    names = [" ".join(filter(None, parts)) for parts in zip(*spread, strict=True)]
    repeats = [len(set(level)) < len(level) for level in spread]
    are_words = not any(is_number(cell) for row in levels for cell in row)
    is_stacked = (repeats[0] or are_words) if end else (all(repeats) and all(map(all, spread)))
    if not is_stacked or any(map(is_number, index)) or len(set(names)) < len(names):
        return None
    if end is None:
        return StackedHeader(index + names, rows=len(levels), index_columns=0)
    return StackedHeader(index + names, rows=len(levels) + 1, index_columns=len(index))


def _fill_forward(cells: list[str]) -> list[str]:
    """Give each empty cell the nearest filled one on its left."""
    return [next(filter(None, cells[j::-1]), "") for j in range(len(cells))]


def are_units(row: Row, width: int, numeric: list[int]) -> bool:
    """Tell whether a row gives the columns' units. A dash or a 1 stands for having none."""
    if row.is_comment or len(row.cells) > width:
        return False
    cells = [pad_left(row.cells, width)[j] for j in numeric]
    if re.fullmatch(r"(?i)\W*units?\W*", row.cells[0]):
        return True
    words = [cell for cell in cells if not is_missing(cell) and cell != "1"]
    if not words:
        return all(cell in _DASHES for cell in (*cells, row.cells[0]))
    return not any(map(is_number, words)) and 2 * sum(map(is_unit, words)) >= len(words)


def signs_of_a_header(rows: Sequence[Row], numeric: list[int]) -> int:
    """Count the signs that the first of ``rows`` is a header of numbers, such as 400, 450.

    They are whole numbers above decimals, values far from those below, and a first cell unlike the
    labels under it. Two signs make a header.
    """
    first = rows[0].cells
    below = [row.cells for row in rows[1:] if len(row.cells) == len(first)]
    places = [j for j in numeric if j < len(first) and (first[j] or j)]
    names = [first[j] for j in places]
    if len(set(names)) < max(2, len(names)) or not all(map(is_number, names)) or not below:
        return 0
    are_whole = all(name.isdecimal() for name in names)
    whole_below = np.mean([row[j].lstrip("-").isdecimal() for row in below for j in places])
    are_consecutive = are_whole and (np.diff([int(name) for name in names]) == 1).all()
    if are_consecutive and (not first[0] or whole_below < 0.5):
        return 2
    above_decimals = are_whole and whole_below < 0.1 and len(below) >= 3
    distances = [_distance_from_range(first[j], [row[j] for row in below]) for j in places]
    # Above decimals, one whole number that is well out of its column's range is enough.
    is_far = len(below) >= 5 and (min(distances) > 2 or (above_decimals and max(distances) > 1))
    heads_labels = 0 not in places and _heads_labels(first[0], [row[0] for row in below])
    return sum(map(bool, (above_decimals, is_far, heads_labels)))


def pad_left(cells: list[str], width: int) -> list[str]:
    """Return ``width`` cells, with empty ones first: R does not name its column of row names."""
    return [""] * (width - len(cells)) + cells


def _as_names(row: Row, width: int, numeric: list[int]) -> list[str] | None:
    """Return a name for each column, or ``None`` if the row cannot be a header."""
    cells = row.cells
    if row.is_comment:  # as numpy.savetxt writes a header
        first = cells[0].lstrip("#/ ")
        if first:
            cells = [first, *cells[1:]]
        elif len(cells) > width:
            cells = cells[1:]
        if len(cells) != width or _is_commented_out_data([cells[j] for j in numeric]):
            return None
    while len(cells) > width and not cells[-1]:
        cells = cells[:-1]
    if len(cells) == width - 1 and width - 1 not in numeric and 0 in numeric:
        cells = [*cells, ""]  # the data's lines end in a separator
    if not max(width - 1, min(width, 2)) <= len(cells) <= width:
        return None
    names = pad_left(cells, width)
    return names if 2 * sum(bool(names[j]) for j in numeric) > len(numeric) else None


def _is_commented_out_data(cells: list[str]) -> bool:
    return all(map(is_number, cells)) and not all(cell.isdecimal() for cell in cells)


def _are_distinct(names: list[str], numeric: list[int]) -> bool:
    return len({names[j] for j in numeric}) == len(numeric)


def _is_upper_the_header(names: list[str], upper: Row, lower: Row) -> bool:
    """Tell whether, of two rows of words, the upper is the header and not a title or codes."""
    adjacent = lower.line == upper.line + 1 and len(upper.cells) >= len(lower.cells)
    is_title = any(" " in name or is_number(name) for name in names)
    stems = {name.rstrip("0123456789") for name in names}
    are_codes = len(stems) == 1 or max(map(len, names)) == 1  # Q1, Q2 or A, B
    return adjacent and not is_title and not are_codes


def _distance_from_range(cell: str, column: list[str]) -> float:
    """Return how far a cell lies outside a column's range, in widths of that range."""
    value, *others = (
        parse_number(number, ".") or parse_number(number, ",") or 0.0
        for number in [cell, *filter(is_number, column)]
    )
    beyond = max(min(others) - value, value - max(others)) if others else 0
    return beyond / (max(others) - min(others) or 1e-300) if beyond > 0 else 0


def _heads_labels(cell: str, labels: list[str]) -> bool:
    """Tell whether a cell heads the column of ``labels``, rather than being one of them."""
    if cell in labels:
        return False
    numbered = all(re.search(r"\d", label) for label in labels) and not re.search(r"\d", cell)
    return (
        not cell or numbered or bool(_NAME_OF_LABELS.fullmatch(cell) and not re.search(r"\d", cell))
    )
