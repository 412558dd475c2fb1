"""Workbooks and NumPy files."""

import io
import math
import warnings
import zipfile
from typing import Any

import numpy as np

from jlingam.io.cells import Columns, parse_rows
from jlingam.io.delimited import SAMPLE_ROWS
from jlingam.io.extras import require
from jlingam.io.layout import Row, find_layout
from jlingam.io.numbers import decimal_mark

_LARGEST_WORKBOOK = 1 << 29  # bytes, unpacked
_MOST_CELLS = 20_000_000


def read_npy(raw: bytes) -> Columns:
    """Read a matrix, or a structured array whose fields are its columns."""
    try:
        file = io.BytesIO(raw)
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize > len(raw):
            raise ValueError("it is shorter than its header says")
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"The .npy file cannot be read as numbers: {error}.") from None
    names = list(array.dtype.names or ())
    fields = [array[name] for name in names] or [array]
    text = {j for j, field in enumerate(fields) if field.dtype.kind not in "biuf"}
    if (text and not names) or any(
        field.ndim not in ((1,) if names else (1, 2)) for field in fields
    ):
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
    """Read one sheet of an xlsx workbook: by default, the first that holds a number."""
    openpyxl = require("openpyxl", "Reading an xlsx workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= _LARGEST_WORKBOOK:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except Exception as error:  # the library has no error type of its own for a damaged file
        raise ValueError(f"The file is not a readable xlsx workbook ({error}).") from None
    if size > _LARGEST_WORKBOOK:
        raise ValueError(
            f"The workbook unpacks to more than {_LARGEST_WORKBOOK >> 20} MB. Save it as CSV."
        )
    titles = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise ValueError(f"There is no sheet {sheet!r}; the sheets are {titles}.")
    cells: list[tuple[object, ...]] = []
    for title in titles if sheet is None else [sheet]:
        cells = _cells(book[title])
        if any(isinstance(cell, int | float) for row in cells for cell in row):
            break
    if sheet is None and len(titles) > 1:
        notices.append(f"Read the sheet {title!r} of {titles}. Set sheet to choose another.")

    typed = (cell.strip() for row in cells[:SAMPLE_ROWS] for cell in row if isinstance(cell, str))
    mark = decimal or decimal_mark(typed)
    used = sorted({j for row in cells for j, cell in enumerate(row) if cell is not None})

    def as_text(row: tuple[object, ...], j: int) -> str:
        cell = row[j] if j < len(row) else None
        if isinstance(cell, float):
            return repr(cell).replace(".", mark)
        return "" if cell is None else str(cell).strip()

    rows = [Row(k + 1, [as_text(row, j) for j in used]) for k, row in enumerate(cells)]
    rows = [row for row in rows if any(row.cells)]
    return parse_rows(rows, find_layout(rows[:SAMPLE_ROWS], header, notices), mark, notices)


def _cells(page: Any) -> list[tuple[object, ...]]:
    page.reset_dimensions()  # some programs record a wrong size
    cells, count = [], 0
    try:
        for row in page.iter_rows(values_only=True):
            cells.append(row)
            count += len(row) + 1
            if count > _MOST_CELLS:
                break
    except Exception as error:
        raise ValueError(f"The sheet {page.title!r} is damaged ({error}).") from None
    if count > _MOST_CELLS:
        raise ValueError(f"The sheet has more than {_MOST_CELLS:,} cells. Save it as CSV.")
    return cells
