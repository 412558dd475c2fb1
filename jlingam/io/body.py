"""The body of a text file, parsed by pandas on every core."""

import io
from collections.abc import Collection, Sequence

import numpy as np

from jlingam.runtime.threads import core_count, map_in_threads

_CELLS_IN_A_PIECE = 1 << 20


def read_body(
    records: Sequence[str], width: int, delimiter: str, decimal: str, as_text: Collection[int]
) -> list[np.ndarray]:
    """Return the ``width`` columns (rows,) of ``records``, which hold the text of one row each.

    A column of plain numbers is float64, unless it is among ``as_text``. Any other holds its
    trimmed cells, as objects.

    Raises:
        EOFError: if the last record ends inside quotes.
    """
    import pandas

    step = max(1, _CELLS_IN_A_PIECE // width)

    def parse_piece(start: int) -> list[np.ndarray]:
        try:
            frame = pandas.read_csv(
                io.BytesIO("\n".join(records[start : start + step]).encode()),
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal=decimal,
                header=None,
                usecols=range(width),  # some rows may end in spare separators
                dtype=dict.fromkeys(as_text, object),
                skipinitialspace=True,
                skip_blank_lines=False,
                na_filter=False,  # NA may be a label
                low_memory=False,  # or it would warn of mixed types
            )
        except pandas.errors.ParserError as error:
            raise EOFError(error) from None
        return [
            cells.to_numpy(np.float64 if cells.dtype.kind in "iuf" else object)
            for _, cells in frame.items()
        ]

    pieces = map_in_threads(parse_piece, range(0, len(records), step), core_count())
    columns = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    with_words = {j for j, cells in enumerate(columns) if cells.dtype == object}
    if with_words != set(as_text):  # pieces without a word have lost their numbers' spelling
        return read_body(records, width, delimiter, decimal, with_words)
    for j in as_text:
        columns[j] = np.array([cell.strip() for cell in columns[j].tolist()], object)
    return columns
