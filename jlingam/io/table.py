"""Reading a table of numbers from a file, as people save them."""

import dataclasses
import os
import sys
from collections.abc import Collection, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from jlingam.base.files import PathLike
from jlingam.base.labels import Variable, check_unique, describe_columns, index_of, labels_of
from jlingam.base.status import warn
from jlingam.io.binary import read_npy, read_workbook
from jlingam.io.categories import EMPTY, Categorical, Category, read_categories
from jlingam.io.cells import Columns
from jlingam.io.decoding import decode
from jlingam.io.delimited import read_delimited
from jlingam.io.identifiers import is_identifier, is_row_index, is_unnamed
from jlingam.io.missing import (
    MissingValues,
    describe_gaps,
    doubts_on_marks,
    refuse_gaps,
    with_missing_values,
)
from jlingam.io.numbers import UNCOMPUTED
from jlingam.io.summaries import without_summaries
from jlingam.report.summary import Figure, Summary

LARGEST_FILE = 1 << 30

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
}
_IF_A_WORD = (
    "Correct it, leave it empty, or exclude the column. If it stands for no value, give "
    "--missing-value or missing_values; if the column is a category, --categorical or categorical."
)
_BYTES_AT_ONCE = 1 << 20

_ROWS_SHOWN = 5
_COLUMNS_SHOWN = 20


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
        guessed: the categories that nobody asked for, which a method that takes none leaves out.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    notices: tuple[str, ...]
    left_out: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    typed: dict[str, np.ndarray] | None = None
    levels: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    ordered: tuple[str, ...] = ()
    guessed: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, m)."""
        return self.values.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"A table of {len(self.values)} rows and {describe_columns(self.columns)}"

    def _repr_html_(self) -> str:
        def display(name: str, value: float) -> object:
            is_level = name in self.levels and not np.isnan(value)
            return self.levels[name][int(value)] if is_level else Figure(f"{value:.6g}")

        names = self.columns[:_COLUMNS_SHOWN]
        rows = [list(map(display, names, row)) for row in self.values[:_ROWS_SHOWN]]
        return Summary([repr(self)], names, rows, self.notices).html()


def read_table(
    source: PathLike | IO[bytes] | IO[str],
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
    categorical: Categorical = (),
    missing_values: MissingValues = (),
) -> NamedTable:
    """Read CSV, TSV, space-separated text, xlsx or .npy, of at most 1 GB.

    Text with few levels, such as yes and no, is a category; a method that takes none leaves it out.
    Other text, dates and identifiers are left out, as are totals and other summaries. Whatever is
    guessed or left out is a `JlingamWarning`, and is in the ``notices`` of the table and its fits.
    So every row of numbers is used, counted in a notice, or named in an error.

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
        encoding: such as "cp1252". State it for a file that is not Unicode, if names look wrong.
        sheet: a workbook's sheet; by default, the first visible one that holds a number.
        categorical: further columns to take as categories, as in `discover`. ``False`` leaves all
            text out. With ``True``, a method that takes no categories refuses the table's.
        missing_values: numbers or words that stand for no value, such as -999; or a dict of them by
            column. In a category that the dict names, they replace the usual marks, such as NA.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if drop_missing and keep_missing:
        raise ValueError("Rows with a missing value can be dropped or kept, but not both.")
    content = _read_source(source)
    notices: list[str] = []
    if isinstance(content, bytes) and content.startswith(b"\x93NUMPY"):
        found = read_npy(content)
    elif isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        found = read_workbook(content, sheet, decimal, header, notices)
        found = without_summaries(found, "row", notices)
    else:
        if isinstance(content, bytes):
            _refuse_other_formats(content)
            content = decode(content, encoding, notices)
        found = read_delimited(content, delimiter, decimal, header, notices)
        found = without_summaries(found, "line", notices)
    if transpose:
        found = _transpose(found, notices)
    found, literal = with_missing_values(found, _labels(found), missing_values, notices)
    categories = read_categories(found, _labels(found), categorical, literal)
    found = _encode_categories(found, categories)
    labels, kept = _choose_columns(found, columns, exclude, not transpose, notices, categories)
    values = found.values if kept == list(range(len(labels))) else found.values[:, kept]
    names = tuple(labels[j] for j in kept)
    check_unique(names)
    kept_categories = {labels[j]: categories[j] for j in kept if j in categories}
    guessed = tuple(name for name, category in kept_categories.items() if category.is_guessed)
    if ticked := [name for name, category in kept_categories.items() if EMPTY in category.levels]:
        notices.append(f"Took the empty cells of {describe_columns(ticked)} for a second level.")
    rows: np.ndarray | slice = slice(None)
    if not keep_missing and (missing := np.isnan(values)).any():
        unit = "column" if transpose else "row"
        if drop_missing:
            rows = ~missing.any(axis=1)
            count = f"{np.sum(~rows)} of {len(values)} {unit}s"
            notices.append(
                f"Dropped {count} for missing values in {describe_gaps(missing, names)}."
            )
        else:  # a guessed category's gaps are for the method to refuse, if it takes categories
            doubts = doubts_on_marks(kept_categories)
            refuse_gaps(missing & ~np.isin(names, guessed)[None], names, found.lines, unit, doubts)
    notices += doubts_on_marks(kept_categories, besides=("na", "n/a", "nan", "#n/a", "<na>", "?"))
    for notice in notices:
        warn(notice)
    left_out = sorted({*range(len(labels))} - {*kept})
    return NamedTable(
        values=values[rows],
        columns=names,
        notices=tuple(notices),
        left_out={labels[j]: _cells(found, j)[rows] for j in left_out},
        typed={labels[j]: cells[rows] for j, cells in found.typed.items()},
        levels={name: category.levels for name, category in kept_categories.items()},
        ordered=tuple(name for name, category in kept_categories.items() if category.is_ordered),
        guessed=guessed,
    )


def _refuse_other_formats(content: bytes) -> None:
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"The file is {kind}. Save it as CSV, TSV, xlsx or .npy.")


def _encode_categories(found: Columns, categories: dict[int, Category]) -> Columns:
    """Return the table with each category's cells as numbers, and their labels in ``typed``."""
    if not categories:
        return found
    values = found.values.copy()
    for j, category in categories.items():
        values[:, j] = category.numbers
    words = {j: cells for j, cells in found.words.items() if j not in categories}
    typed = {j: _cells(found, j) for j in categories}
    return found._replace(values=values, words=words, typed={**found.typed, **typed})


def _cells(found: Columns, j: int) -> np.ndarray:
    """Return a column as the file has it: numbers, or numbers and text."""
    if (typed := found.typed.get(j)) is not None:
        numbers = ~np.isnan(found.values[:, j])
        # Numbers stay so, unless that would merge labels such as 1.1 and 1.10.
        if j in found.text_columns or len(set(typed[numbers])) > len(set(found.values[numbers, j])):
            return np.where(typed == "", np.nan, typed)
    if not (words := found.words.get(j)):
        return found.values[:, j]
    cells = found.values[:, j].astype(object)
    cells[list(words)] = list(words.values())
    return cells


def _read_source(source: PathLike | IO[bytes] | IO[str]) -> bytes | str:
    if not isinstance(source, str | os.PathLike):
        return _read_to_end(source, 0)
    if source == "-":
        return _read_to_end(sys.stdin.buffer, 0)
    with open(source, "rb") as file:
        return _read_to_end(file, os.stat(source).st_size)


def _read_to_end(file: IO[Any], expected: int) -> bytes | str:
    """Read until nothing comes. A pipe's size, and one read of it, cover only what is buffered."""
    parts: list[bytes | str] = []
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
    """Return each column's name; x0, x1, ... where it has none."""
    numbered = labels_of(None, found.values.shape[1])
    return [name or number for name, number in zip(found.names or numbered, numbered, strict=True)]


def _choose_columns(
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
        kept = [j for j in kept if not reasons[j]]
        if not found.names and not excluded:  # so that the names do not depend on what was left out
            numbered = [*kept, *(j for j, reason in reasons.items() if reason)]
            for j, label in zip(numbered, labels_of(None, len(numbered)), strict=True):
                labels[j] = label
    _refuse_words(found, kept, labels, _IF_A_WORD)
    if not kept:
        raise ValueError("No numeric column is left. " + " ".join(notices))
    return labels, kept


def _refuse_words(found: Columns, kept: list[int], labels: list[str], remedy: str) -> None:
    """Refuse the first cell of the ``kept`` columns that is no number."""
    for j in kept:
        for row, word in found.words.get(j, {}).items():
            if word == UNCOMPUTED:
                raise ValueError(
                    f"Row {found.lines[row]}, column {labels[j]!r} holds a formula with no stored "
                    "value. Open the workbook in a spreadsheet program and save it, which computes "
                    "the formulas."
                )
            if row == 0 and not found.names:
                remedy += " If that row is the header, say so with the header option."
            raise ValueError(
                f"Row {found.lines[row]}, column {labels[j]!r}: {word[:40]!r} is not a number. "
                + remedy
            )


def _reason_to_skip(found: Columns, j: int, find_identifiers: bool) -> str | None:
    """Return why column j is no variable, or ``None`` if it is one."""
    column = found.values[:, j]
    name = found.names[j] if found.names else None
    if j < found.index_columns:
        return "an index"
    may_be_index = j == 0 and find_identifiers and is_unnamed(name)
    if may_be_index and (j in found.words or is_row_index(column)):
        return "row index"
    if j in found.text_columns:
        return "text or dates"
    if np.isnan(column[:1]).all() and np.isnan(column).all() and not found.words.get(j):
        return "empty"
    if find_identifiers and is_identifier(column, name):
        return "an identifier or a counter; name it among the columns to keep it"
    return None


def _transpose(found: Columns, notices: list[str]) -> Columns:
    """Return the rows as columns, named by the first column that does not hold data."""
    with np.errstate(invalid="ignore"):
        reasons = [_reason_to_skip(found, j, j == 0) for j in range(found.values.shape[1])]
    if found.names and is_unnamed(found.names[0]):  # whatever it holds names the variables
        reasons[0] = reasons[0] or "row index"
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
    values = found.values[:, kept].T
    m = values.shape[1]
    # The header's names label the new rows, in an extra column, so that summaries are found.
    labelled = np.column_stack([values, np.full(len(kept), np.nan)])
    words = {m: {k: labels[j] for k, j in enumerate(kept)}}
    turned = Columns(names, labelled, [j + 1 for j in kept], words, {m})
    turned = without_summaries(turned, "column", notices)
    return Columns(names, turned.values[:, :m], turned.lines, {}, set())
