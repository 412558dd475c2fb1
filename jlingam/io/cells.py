"""From rows of cells to columns of numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jlingam.io.layout import Layout, Row
from jlingam.io.numbers import is_missing, is_number, parse

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


class Columns(NamedTuple):
    """Everything that a file holds, before any column is chosen."""

    names: list[str] | None
    values: np.ndarray  # (rows, columns), NaN where a cell is missing or is no number
    lines: Sequence[int]  # each row's place in the file
    words: dict[int, dict[int, str]]  # column -> row -> a cell that is no number
    text: set[int]  # the columns that are mostly words


def parse_rows(rows: Iterable[Row], layout: Layout, decimal: str, notices: list[str]) -> Columns:
    """Read every row from the layout's first line on."""
    body = [row for row in rows if row.line >= layout.first_line and not row.is_comment]
    while len(body) > 1 and _is_footer(body[-1], layout.width):
        notices.append(f"Skipped line {body.pop().line}, a note or a total below the data.")
    values = np.full((len(body), layout.width), np.nan)
    words: dict[int, dict[int, str]] = {}
    for k, (line, cells) in enumerate(body):
        if len(cells) < layout.width or any(cells[layout.width :]):
            raise ValueError(
                f"Row {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the other rows "
                f"have {layout.width}. Mark a missing value with NA, and quote text that holds "
                "the separator."
            )
        numbers = [parse(cell, decimal) for cell in cells[: layout.width]]
        values[k] = numbers  # None becomes NaN
        if None in numbers:
            for j in (j for j, number in enumerate(numbers) if number is None):
                words.setdefault(j, {})[k] = cells[j]
    text = {j for j, cells in words.items() if len(cells) > np.sum(~np.isnan(values[:, j]))}
    return Columns(layout.names, values, [row.line for row in body], words, text)


def is_summary(cell: str) -> bool:
    """Tell whether a cell labels a row of totals."""
    return bool(_SUMMARY.fullmatch(cell))


def _is_footer(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if not is_missing(cell)]
    is_note = len(row.cells) < width or (len(filled) == 1 and " " in filled[0])
    return bool(filled) and (is_summary(filled[0]) or (is_note and not any(map(is_number, filled))))
