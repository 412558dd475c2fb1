"""The body of a large, regular text file, read by pandas' parser on every core."""

import io
from collections.abc import Iterator

import numpy as np

from jlingam.runtime.threads import core_count, map_in_threads

_BYTES_IN_A_PIECE = 1 << 24


def read_body(
    raw: bytes, start: int, width: int, text: list[int], delimiter: str, decimal: str
) -> tuple[np.ndarray, dict[int, list[str]]]:
    """Parse the UTF-8 rows from byte ``start`` on, whose columns are numbers except for ``text``.

    Returns:
        The values (rows, width), with NaN in the text columns, and those columns' cells.

    Raises:
        ImportError: without pandas.
        ValueError: if the rows are in any way irregular.
    """
    import pandas

    def parse(piece: bytes) -> tuple[np.ndarray, list[list[str]]]:
        frame = pandas.read_csv(
            io.BytesIO(piece),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            header=None,
            dtype=dict.fromkeys(text, str),
            na_filter=False,
            low_memory=False,  # in parts, it would warn of mixed types, which are checked below
        )
        if [dtype.kind not in "iuf" for dtype in frame.dtypes] != [j in text for j in range(width)]:
            raise ValueError("The columns differ from those of the first rows.")
        cells = [frame[j].str.strip().tolist() for j in text]
        for j in text:
            frame[j] = np.nan
        return frame.to_numpy(np.float64), cells

    values, cells = zip(*map_in_threads(parse, _pieces(raw, start), core_count()), strict=True)
    words = {j: [cell for piece in cells for cell in piece[k]] for k, j in enumerate(text)}
    return np.concatenate(values), words


def _pieces(raw: bytes, start: int) -> Iterator[bytes]:
    """Cut ``raw`` at line ends. A cut inside quotes would split a cell, so there the rest stays."""
    while start < len(raw):
        end = raw.find(b"\n", start + _BYTES_IN_A_PIECE) + 1 or len(raw)
        piece = raw[start:end]
        if b'"' in piece and piece.count(b'"') % 2:
            piece = raw[start:]
        start += len(piece)
        if not piece.isspace():
            yield piece
