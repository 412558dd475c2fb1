"""Reading a table of numbers from a file, as people save them."""

import dataclasses
import os
import re
import sys
from collections.abc import Collection, Sequence
from typing import IO, Any

import numpy as np

from jlingam.base.files import PathLike
from jlingam.base.labels import Variable, check_unique, describe_columns, index_of, labels_of
from jlingam.base.status import warn
from jlingam.base.summary import Figure, Summary
from jlingam.io.binary import read_npy, read_workbook
from jlingam.io.categories import Category, categories_in, how_to_take, with_few_levels
from jlingam.io.cells import Columns
from jlingam.io.delimited import read_delimited
from jlingam.io.numbers import UNCOMPUTED
from jlingam.io.summaries import without_summaries

LARGEST_FILE = 1 << 30

_INDEX_NAME = re.compile(r"|Unnamed: 0|\.\.\.1")
_IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|index|row|#|no\.?|date|timestamp)|.*[a-z]I[dD]"
)
_TEXT = "text or dates"
_FEWEST_COUNTED = 10
_BYTES_AT_ONCE = 1 << 20

_ROWS_SHOWN, _COLUMNS_SHOWN = 5, 20


@dataclasses.dataclass(frozen=True, eq=False)
class NamedTable:
    """Numbers with column names, which every estimator accepts.

    Attributes:
        values: (n, m) in float64.
        columns: the names; x0, x1, ... if the file had none.
        notices: what was guessed or left out.
        left_out: the cells (n,) of each column that is not among them, such as dates or labels.
        typed: the cells (n,) as the file has them, of each column that may hold labels.
        levels: those of each category, whose values are places among them.
        ordered: the categories whose levels are ordered.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    notices: tuple[str, ...]
    left_out: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    typed: dict[str, np.ndarray] | None = None
    levels: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    ordered: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, m)."""
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"A table of {len(self.values)} rows and {describe_columns(self.columns)}"

    def _repr_html_(self) -> str:
        def shown(name: str, value: float) -> object:
            is_level = name in self.levels and not np.isnan(value)
            return self.levels[name][int(value)] if is_level else Figure(f"{value:.6g}")

        names = self.columns[:_COLUMNS_SHOWN]
        rows = [list(map(shown, names, row)) for row in self.values[:_ROWS_SHOWN]]
        return Summary([repr(self)], names, rows, self.notices).html()


def read_table(
    source: PathLike | IO[Any],
    *,
    columns: Sequence[Variable] | None = None,
    exclude: Sequence[Variable] = (),
    transpose: bool = False,
    drop_missing: bool = False,
    keep_missing: bool = False,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    categorical: Any = (),
) -> NamedTable:
    """Read CSV, TSV, space-separated text, xlsx or .npy, of at most 1 GB.

    Text, date and identifier columns are left out, as are totals and other summaries. Whatever is
    guessed or left out is reported as a `JlingamWarning`, and listed in ``notices``.

    Args:
        source: a path, an open file, or "-" for standard input.
        columns: keep only these, in this order, even if they look like identifiers.
        exclude: leave these out.
        transpose: the file has a variable in each row, named in its first column.
        drop_missing: drop the rows with a missing value, instead of refusing the file.
        keep_missing: keep those rows, with NaN, for ``discover(X, missing=True)``.
        header: whether a row of names comes first; detected by default, as are the next three.
        delimiter: one character; " " stands for any run of spaces and tabs.
        decimal: "." or ",".
        encoding: such as "cp1250".
        sheet: a workbook's sheet; by default, the first visible one that holds a number.
        categorical: the columns to take as categories, as in `discover`; or ``True`` for all text
            with few levels. Besides "none", the usual marks for no value are missing cells.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if drop_missing and keep_missing:
        raise ValueError("Rows with a missing value can be dropped or kept, but not both.")
    raw = _read(source)
    notices: list[str] = []
    if isinstance(raw, str):
        raw, encoding = raw.encode(), "utf-8"
    if raw.startswith(b"\x93NUMPY"):
        found = read_npy(raw)
    elif raw.startswith(b"PK\x03\x04"):
        found = read_workbook(raw, sheet, decimal, header, notices)
        found = without_summaries(found, "row", notices)
    else:
        found = read_delimited(raw, encoding, delimiter, decimal, header, notices)
        found = without_summaries(found, "line", notices)
    if transpose:
        found = _transposed(found, notices)
    categories = categories_in(found, _labels(found), categorical)
    found = _with_numbers(found, categories)
    labels, kept = _choose(found, columns, exclude, not transpose, notices, categories)
    values = found.values if kept == list(range(len(labels))) else found.values[:, kept]
    names = tuple(labels[j] for j in kept)
    check_unique(names)
    rows = (
        slice(None)
        if keep_missing
        else _complete_rows(values, names, found.lines, drop_missing, transpose, notices)
    )
    others = {labels[j]: _cells(found, j)[rows] for j in sorted({*range(len(labels))} - {*kept})}
    for notice in notices:
        warn(notice)
    typed = {labels[j]: cells[rows] for j, cells in found.typed.items()}
    taken = {labels[j]: categories[j] for j in kept if j in categories}
    levels = {name: own.levels for name, own in taken.items()}
    ordered = tuple(name for name, own in taken.items() if own.is_ordered)
    return NamedTable(values[rows], names, tuple(notices), others, typed, levels, ordered)


def _with_numbers(found: Columns, categories: dict[int, Category]) -> Columns:
    """Put the numbers of the categories' levels in their place, and keep the cells as labels."""
    if not categories:
        return found
    values, typed = found.values.copy(), {j: _cells(found, j) for j in categories}
    values[:, list(categories)] = np.column_stack([own.numbers for own in categories.values()])
    words = {j: own for j, own in found.words.items() if j not in categories}
    return found._replace(values=values, words=words, typed={**found.typed, **typed})


def _cells(found: Columns, j: int) -> np.ndarray:
    """Return a column as the file has it: numbers, or numbers and text."""
    if (typed := found.typed.get(j)) is not None:
        numbers = ~np.isnan(found.values[:, j])
        # Numbers stay so, unless that would merge labels such as 1.1 and 1.10.
        if j in found.text or len(set(typed[numbers])) > len(set(found.values[numbers, j])):
            return np.where(typed == "", np.nan, typed)
    if not (words := found.words.get(j)):
        return found.values[:, j]
    cells = found.values[:, j].astype(object)
    cells[list(words)] = list(words.values())
    return cells


def _read(source: PathLike | IO[Any]) -> bytes | str:
    if not isinstance(source, str | os.PathLike):
        return _to_the_end(source, 0)
    if source == "-":
        return _to_the_end(sys.stdin.buffer, 0)
    with open(source, "rb") as file:
        return _to_the_end(file, os.stat(source).st_size)


def _to_the_end(file: IO[Any], expected: int) -> bytes | str:
    """Read until nothing comes. A pipe's size, and one read of it, cover only what is buffered."""
    parts: list[Any] = []
    size = 0
    while max(size, expected) <= LARGEST_FILE:
        part = file.read(max(expected - size, _BYTES_AT_ONCE))
        if part is None:
            raise ValueError("The input is not ready. Open it in blocking mode.")
        if not part:
            return part.join(parts)
        parts.append(part)
        size += len(part)
    raise ValueError(f"The input is larger than the limit of {LARGEST_FILE >> 20} MB.")


def _labels(found: Columns) -> list[str]:
    numbered = labels_of(None, found.values.shape[1])
    return [name or number for name, number in zip(found.names or numbered, numbered, strict=True)]


def _choose(
    found: Columns,
    columns: Sequence[Variable] | None,
    exclude: Sequence[Variable],
    find_identifiers: bool,
    notices: list[str],
    categories: Collection[int],
) -> tuple[list[str], list[int]]:
    """Return every column's label, and the indices of those to keep."""
    labels = _labels(found)

    def indices(variables: Sequence[Variable]) -> list[int]:
        listed = [variables] if isinstance(variables, str) else list(variables)
        check_unique(label for label in labels if label in listed)
        return [index_of(variable, labels, len(labels)) for variable in listed]

    excluded = set(indices(exclude))
    kept = [
        j
        for j in (range(len(labels)) if columns is None else indices(columns))
        if j not in excluded
    ]
    if columns is None:
        reasons = {
            j: None if j in categories else _reason_to_skip(found, j, find_identifiers)
            for j in kept
        }
        for reason in dict.fromkeys(filter(None, reasons.values())):
            skipped = [labels[j] for j in kept if reasons[j] == reason]
            which = "the first column" if reason == "row index" else describe_columns(skipped)
            notices.append(f"Left out {which}: {reason}.")
            few = with_few_levels(found) if reason == _TEXT and found.names else []
            if usable := [labels[j] for j in few if reasons.get(j) == _TEXT]:
                notices[-1] += how_to_take(usable)
        kept = [j for j in kept if not reasons[j]]
        if not found.names and not excluded:  # so that the names do not depend on what was left out
            numbered = [*kept, *(j for j, reason in reasons.items() if reason)]
            for j, label in zip(numbered, labels_of(None, len(numbered)), strict=True):
                labels[j] = label
    _refuse_words(found, kept, labels, "Correct it, leave it empty, or exclude the column.")
    if not kept:
        raise ValueError("No numeric column is left. " + " ".join(notices))
    return labels, kept


def _refuse_words(found: Columns, kept: list[int], labels: list[str], remedy: str) -> None:
    for j in kept:
        for row, word in found.words.get(j, {}).items():
            if word == UNCOMPUTED:
                raise ValueError(
                    f"Row {found.lines[row]}, column {labels[j]!r} holds a formula with no stored "
                    "value. Open the workbook in a spreadsheet program and save it, which computes "
                    "the formulas."
                )
            may_be_header = row == 0 and not found.names
            raise ValueError(
                f"Row {found.lines[row]}, column {labels[j]!r}: {word[:40]!r} is not a number. "
                + remedy
                + (how_to_take([labels[j]]) if j in with_few_levels(found) else "")
                + (" If that row is the header, say so with the header option." * may_be_header)
            )


def _reason_to_skip(found: Columns, j: int, find_identifiers: bool) -> str | None:
    column, name = found.values[:, j], found.names[j] if found.names else None
    if j < found.index_columns:
        return "an index"
    if j == 0 and name is not None and find_identifiers and _INDEX_NAME.fullmatch(name):
        return "row index"
    if j in found.text:
        return _TEXT
    if np.isnan(column[:1]).all() and np.isnan(column).all() and not found.words.get(j):
        return "empty"
    if not find_identifiers or (np.trunc(column[:100]) != column[:100]).any():
        return None
    counts = len(column) >= _FEWEST_COUNTED and (np.diff(column) == 1).all()
    if counts or (name and _IDENTIFIER_NAME.fullmatch(name)):
        return "an identifier or a counter; name it among the columns to keep it"
    return None


def _transposed(found: Columns, notices: list[str]) -> Columns:
    """Turn rows into columns, named by the first column that does not hold data."""
    with np.errstate(invalid="ignore"):
        reasons = [_reason_to_skip(found, j, j == 0) for j in range(found.values.shape[1])]
    names = None
    source = next((j for j, reason in enumerate(reasons) if reason not in (None, "empty")), None)
    if source is not None:
        cells = found.words.get(source, {})
        names = [cells.get(k) or f"{value:.15g}" for k, value in enumerate(found.values[:, source])]
        names = list(found.typed.get(source, names))
    kept = [j for j, reason in enumerate(reasons) if not reason]
    labels = _labels(found)
    if others := [labels[j] for j, reason in enumerate(reasons) if reason and j != source]:
        notices.append(f"Left out {describe_columns(others)} of the file: no numbers.")
    _refuse_words(found, kept, labels, "Correct it, or leave it empty.")
    values, m = found.values[:, kept].T, len(found.values)
    # The header's names label the new rows; they stand in a column of their own meanwhile.
    labelled = np.column_stack([values, np.full(len(kept), np.nan)])
    words = {m: {k: labels[j] for k, j in enumerate(kept)}}
    turned = Columns(names, labelled, [j + 1 for j in kept], words, {m})
    turned = without_summaries(turned, "column", notices)
    return Columns(names, turned.values[:, :m], turned.lines, {}, set())


def _complete_rows(
    values: np.ndarray,
    names: tuple[str, ...],
    lines: Sequence[int],
    drop: bool,
    transposed: bool,
    notices: list[str],
) -> np.ndarray | slice:
    missing = np.isnan(values)
    if not missing.any():
        return slice(None)
    rows, unit = missing.any(axis=1), "column" if transposed else "row"
    where = describe_columns(
        name for name, bad in zip(names, missing.any(axis=0), strict=True) if bad
    )
    if not drop:
        raise ValueError(
            f"Missing values (NaN) in {where}, first in {unit} {lines[int(rows.argmax())]} of the "
            f"file. Fill them, or drop those {unit}s ({rows.sum()} of {len(rows)}) with "
            "--drop-missing or drop_missing=True, or use them with --keep-missing or "
            "keep_missing=True."
        )
    notices.append(f"Dropped {rows.sum()} of {len(rows)} {unit}s for missing values in {where}.")
    return ~rows
