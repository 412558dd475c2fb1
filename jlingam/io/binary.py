"""Workbooks and NumPy files."""

import datetime
import functools
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jlingam.base.extras import require
from jlingam.io.cells import Columns, as_columns
from jlingam.io.layout import SAMPLE_ROWS, data_rows, find_layout
from jlingam.io.numbers import UNCOMPUTED, decimal_mark, is_number
from jlingam.io.rows import Row

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_LARGEST_WORKBOOK = 1 << 29  # bytes, unpacked
_LARGEST_HEADER = 1 << 20  # of a .npy file, in bytes: tens of thousands of fields
_MOST_CELLS = 20_000_000
_FORMULA = re.compile(rb"<(\w+:)?f[ />]")


def read_npy(raw: bytes) -> Columns:
    """Return the columns of a matrix, or the fields of a structured array."""
    try:
        file = io.BytesIO(raw)
        if np.lib.format.read_magic(file) == (1, 0):
            read_header = np.lib.format.read_array_header_1_0
        else:
            read_header = np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file, max_header_size=_LARGEST_HEADER)
        if dtype.hasobject:
            raise ValueError("it holds Python objects. Save an array of floats")
        if math.prod(shape) * dtype.itemsize > len(raw):
            raise ValueError("it is shorter than its header says")
        array = np.load(io.BytesIO(raw), allow_pickle=False, max_header_size=_LARGEST_HEADER)
    except (ValueError, EOFError) as error:
        reason = str(error).partition(".")[0] if "pickle" in str(error) else error
        raise ValueError(f"The .npy file cannot be read as numbers: {reason}.") from None
    names = list(array.dtype.names or ())
    fields = [array[name] for name in names] or [array]
    text = {j for j, field in enumerate(fields) if field.dtype.kind not in "biuf"}
    is_table = all(field.ndim == 1 for field in fields) if names else array.ndim in (1, 2)
    if not is_table or (text and not names):
        raise ValueError(
            f"The .npy file must hold a table of numbers, not {array.dtype}{list(array.shape)}."
        )
    values = np.column_stack(
        [np.full(len(f), np.nan) if j in text else f for j, f in enumerate(fields)]
    )
    words = {j: dict(enumerate(map(str, fields[j]))) for j in text}
    return Columns(names or None, values.astype(np.float64), range(1, len(values) + 1), words, text)


def read_workbook(
    raw: bytes, sheet: str | None, decimal: str | None, header: bool | None, notices: list[str]
) -> Columns:
    """Return the columns of an xlsx sheet: by default, the first visible one with a number."""
    with warnings.catch_warnings():  # until the last cell, since a sheet is parsed as it is read
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        cells = _sheet_cells(raw, sheet, notices)
    return _sheet_columns(cells, decimal, header, notices)


def _sheet_cells(raw: bytes, sheet: str | None, notices: list[str]) -> list[tuple[object, ...]]:
    """Return the rows of the named ``sheet``, or of the first visible one with a number."""
    openpyxl = require("openpyxl", "Reading an xlsx workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size <= _LARGEST_WORKBOOK:
                sheets = (name for name in archive.namelist() if "sheets/" in name)
                has_formulas = any(_FORMULA.search(archive.read(name)) for name in sheets)
                load = functools.partial(openpyxl.load_workbook, read_only=True)
                book = load(io.BytesIO(raw), data_only=True)
                formulas = load(io.BytesIO(raw)) if has_formulas else None
    except Exception as error:  # the library has no error type of its own for a damaged file
        raise ValueError(f"The file is not a readable xlsx workbook ({error}).") from None
    if size > _LARGEST_WORKBOOK:
        raise ValueError(
            f"The workbook unpacks to more than {_LARGEST_WORKBOOK >> 20} MB. Save it as CSV."
        )
    titles = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise ValueError(f"There is no sheet {sheet!r}; the sheets are {titles}.")
    visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    cells: list[tuple[object, ...]] = []
    for title in visible if sheet is None else [sheet]:
        cells = _stored_values(book[title], formulas[title] if formulas else None)
        if any(_is_numeric(cell) for row in cells for cell in row):
            break
    else:
        hidden = [title for title in titles if title not in visible]
        if sheet is None and hidden and not any(is_number(str(c)) for row in cells for c in row):
            raise ValueError(f"No visible sheet holds a number. Set sheet to read one of {hidden}.")
    if sheet is None and len(titles) > 1:
        notices.append(f"Read the sheet {title!r} of {titles}. Set sheet to choose another.")
    return cells


def _is_numeric(cell: object) -> bool:
    return isinstance(cell, int | float | datetime.timedelta) or cell == UNCOMPUTED


def _sheet_columns(
    cells: list[tuple[object, ...]], decimal: str | None, header: bool | None, notices: list[str]
) -> Columns:
    """Return a sheet's columns. Its cells are spelt out, to be judged like those of a text file."""
    sample = itertools.zip_longest(*cells[:SAMPLE_ROWS])
    strings = [[cell.strip() for cell in column if isinstance(cell, str)] for column in sample]
    mark = decimal or decimal_mark(strings) or "."
    used = sorted({j for row in cells for j, cell in enumerate(row) if cell is not None})

    def as_text(row: tuple[object, ...], j: int) -> str:
        cell = row[j] if j < len(row) else None
        if isinstance(cell, bool | datetime.timedelta):
            cell = int(cell) if isinstance(cell, bool) else cell.total_seconds()
        if isinstance(cell, float):
            return repr(cell).replace(".", mark)
        return "" if cell is None else str(cell).strip()

    if any(isinstance(cell, datetime.timedelta) for row in cells for cell in row):
        notices.append("Read the durations in seconds.")
    rows = [Row(k + 1, [as_text(row, j) for j in used], True) for k, row in enumerate(cells)]
    rows = [row for row in rows if any(row.cells)]
    layout = find_layout(rows[:SAMPLE_ROWS], header, notices)
    body = data_rows([row for row in rows if row.line >= layout.first_line], layout.width, notices)
    columns = np.array([row.cells for row in body], object).T
    return as_columns(list(columns), [row.line for row in body], layout, mark)


def _stored_values(page: "Worksheet", formulas: "Worksheet | None") -> list[tuple[object, ...]]:
    """Return a sheet's rows. ``formulas`` is the same sheet with its formulas, if it has any."""
    cells = []
    count = 0
    try:
        for row in _rows(page, formulas):
            cells.append(row)
            count += len(row) + 1
            if count > _MOST_CELLS:
                break
    except Exception as error:
        raise ValueError(f"The sheet {page.title!r} is damaged ({error}).") from None
    if count > _MOST_CELLS:
        raise ValueError(f"The sheet has more than {_MOST_CELLS:,} cells. Save it as CSV.")
    return cells


def _rows(page: "Worksheet", formulas: "Worksheet | None") -> Iterator[tuple[object, ...]]:
    page.reset_dimensions()  # some programs record a wrong size
    if formulas is None:
        yield from page.iter_rows(values_only=True)
        return
    formulas.reset_dimensions()
    for stored, written in zip(page.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula that gave empty text has the type "str", and is a missing value.
        yield tuple(
            UNCOMPUTED if (a.value, a.data_type, b.data_type) == (None, "n", "f") else a.value
            for a, b in zip(stored, written, strict=True)
        )
