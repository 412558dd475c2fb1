"""A row of cells, as a text file or a sheet holds it."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jlingam.io.numbers import is_number

_MOST_LISTED = 8


class Row(NamedTuple):
    """A row that is not blank."""

    line: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]
    is_literal: bool = False  # its first cell was quoted or typed in a sheet, so # is part of it
    spanned: Sequence[list[str]] = ()  # if quotes join several lines, the cells of each line

    @property
    def has_number(self) -> bool:
        """Whether any cell is a number."""
        return any(map(is_number, self.cells))

    @property
    def is_comment(self) -> bool:
        """Whether it starts with # or //, and is not data, as a row from #N/A or #12 would be."""
        first = self.cells[0]
        if not first.startswith(("#", "//")) or re.match(r"#(\d+$|[A-Z/0]+[!?]$|N/A$)", first):
            return False
        return not (self.is_literal and self.has_number)


def check_quotes(rows: Iterable[Row], width: int) -> None:
    """Refuse a quoted cell that has swallowed rows of ``width`` cells."""
    for row in rows:
        whole_rows = sum(len(line) >= width and any(map(is_number, line)) for line in row.spanned)
        if whole_rows > 1 or (whole_rows == 1 and not row.has_number):
            raise ValueError(
                f"A quote opens on line {row.line} and takes in the rows below it. Close it, "
                "or remove it."
            )


def describe_lines(lines: Sequence[int], unit: str = "line") -> str:
    """Return "1 line (line 4)", or "3 lines (4, 5, 9)"."""
    if len(lines) == 1:
        return f"1 {unit} ({unit} {lines[0]})"
    more = ", ..." if len(lines) > _MOST_LISTED else ""
    return f"{len(lines)} {unit}s ({', '.join(map(str, lines[:_MOST_LISTED]))}{more})"
