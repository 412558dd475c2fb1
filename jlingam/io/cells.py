"""From rows of cells to columns of numbers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jlingam.io.layout import Layout
from jlingam.io.numbers import UNCOMPUTED, is_missing, is_number, parse
from jlingam.io.rows import Row, check_quotes, listed_lines
from jlingam.io.vocabulary import may_be_summary


class Columns(NamedTuple):
    """Everything that a file holds, before any column is chosen."""

    names: list[str] | None
    values: np.ndarray  # (rows, columns), NaN where a cell is missing or is no number
    lines: Sequence[int]  # each row's place in the file
    words: dict[int, dict[int, str]]  # column -> row -> a cell that is no number
    text: set[int]  # the columns that are mostly words
    typed: Mapping[int, np.ndarray] = {}  # the cells (rows,) of each column that may hold labels
    index_columns: int = 0  # how many of the first columns the header says are an index

    def without(self, rows: set[int]) -> "Columns":
        """Leave out some rows."""
        if not rows:
            return self
        kept = np.delete(np.arange(len(self.values)), list(rows)).tolist()
        words = {
            j: {new: cells[old] for new, old in enumerate(kept) if old in cells}
            for j, cells in self.words.items()
        }
        values = self.values[kept]
        lines, typed = [self.lines[k] for k in kept], {j: c[kept] for j, c in self.typed.items()}
        return Columns(
            self.names, values, lines, words, _text(values, words), typed, self.index_columns
        )


def parse_rows(rows: Iterable[Row], layout: Layout, decimal: str, notices: list[str]) -> Columns:
    """Read every row from the layout's first line on."""
    rows = list(rows)
    check_quotes(rows, layout.width)
    rows = [row for row in rows if row.line >= layout.first_line]
    if comments := [row.line for row in rows if row.is_comment]:
        notices.append(
            f"Skipped {listed_lines(comments)} among the data as comments. If a row's label begins "
            "with # or //, put it in quotes."
        )
    body = [row for row in rows if not row.is_comment]
    if notes := _notes_below(body, layout.width):
        notices.append(f"Skipped {listed_lines(notes)} below the data: notes or totals.")
        body = [row for row in body if row.line < notes[0] or row.line not in notes]
    values = np.full((len(body), layout.width), np.nan)
    words: dict[int, dict[int, str]] = {}
    for k, (line, cells, *_) in enumerate(body):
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
    text, columns = (
        _text(values, words),
        zip(*(row.cells[: layout.width] for row in body), strict=True),
    )
    typed = {
        j: np.array(cells, object)
        for j, cells in enumerate(columns)
        if j == 0 or j in text or may_be_labels(cells)
    }
    lines = [row.line for row in body]
    return Columns(layout.names, values, lines, words, text, typed, layout.index_columns)


def may_be_labels(cells: Sequence[str]) -> bool:
    """Tell whether a column's cells recur, and would not all come back from their numbers."""
    distinct = set(cells)
    is_plain = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", cell) for cell in distinct)
    return 2 * len(distinct) <= len(cells) and not is_plain


def _text(values: np.ndarray, words: dict[int, dict[int, str]]) -> set[int]:
    return {
        j
        for j, cells in words.items()
        if sum(cell != UNCOMPUTED for cell in cells.values()) > np.sum(~np.isnan(values[:, j]))
    }


def _notes_below(body: list[Row], width: int) -> list[int]:
    """List the last lines that are no rows of the table. Whole rows of totals are judged later."""
    notes = []
    for row in body[:0:-1]:
        filled = [cell for cell in row.cells if not is_missing(cell)]
        is_short = len(row.cells) < width
        labelled = bool(filled) and may_be_summary(filled[0])
        is_note = is_short or (len(filled) == 1 and (" " in filled[0] or labelled))
        if (labelled and is_short) or (filled and is_note and not any(map(is_number, filled))):
            notes.append(row.line)
        elif not labelled:
            break
    return notes[::-1]
