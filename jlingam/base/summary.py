"""A result's printout, as text or for a notebook, and how its numbers are written."""

import html
import math
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_ROWS_SHOWN = 40
_MOST_DIGITS = 7  # that a float32 has


class Figure(str):
    """A number that is written already. It still stands to the right of its column."""


class Heading(str):
    """A line that names what follows."""


class Summary(NamedTuple):
    """What a result shows: lines above, a table, further tables, details, and lines below."""

    above: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    below: Sequence[str] = ()
    further: Sequence["Summary"] = ()
    details: Sequence["Summary"] = ()

    def brief(self) -> "Summary":
        """Say where any details are, in their place."""
        pointer = Summary(["For the details, call text() (--details)."])
        return self._replace(details=[pointer] * bool(self.details))

    def shortened(self) -> "Summary":
        """Drop the details, keep the first rows, and say how many are left out."""
        short = self.brief()._replace(further=[own.shortened() for own in self.further])
        if len(self.rows) <= _ROWS_SHOWN:
            return short
        more = f"... and {len(self.rows) - _ROWS_SHOWN} more rows"
        return short._replace(rows=self.rows[:_ROWS_SHOWN], below=[more, *self.below])

    def text(self) -> str:
        """Lay the table out in columns, words to the left and numbers to the right."""
        lines = []
        if self.rows:
            cells = [[printable(_cell(v)) for v in row] for row in (self.header, *self.rows)]
            widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
            for row in cells:
                padded = [
                    cell + " " * (width - _width(cell))
                    if left
                    else " " * (width - _width(cell)) + cell
                    for cell, width, left in zip(row, widths, self._are_words, strict=True)
                ]
                lines.append("  ".join(padded).rstrip())
        lines += [own.text() for own in (*self.further, *self.details)]
        return "\n".join([*map(printable, self.above), *lines, *map(printable, self.below)])

    def html(self) -> str:
        """Render for a notebook or a page, with every name escaped."""

        def row(tag: str, values: Sequence[object]) -> str:
            sides = ("left" if is_word else "right" for is_word in self._are_words)
            cells = (
                f'<{tag} style="text-align:{side}">{escaped(_cell(value))}</{tag}>'
                for value, side in zip(values, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        def paragraphs(lines: Sequence[str]) -> str:
            tagged = (("h3" if isinstance(line, Heading) else "p", line) for line in lines if line)
            return "".join(f"<{tag}>{escaped(line)}</{tag}>" for tag, line in tagged)

        body = "".join(row("td", own) for own in self.rows)
        table = f"<table>{row('th', self.header)}{body}</table>" if self.rows else ""
        table += "".join(own.html() for own in (*self.further, *self.details))
        return f"<div>{paragraphs(self.above)}{table}{paragraphs(self.below)}</div>"

    @property
    def _are_words(self) -> list[bool]:
        return [isinstance(value, str) and not isinstance(value, Figure) for value in self.rows[0]]


def written(value: Any, digits: int = 3) -> Figure:
    """Write at least so many significant digits, whatever the scale."""
    if (value := float(value)) == 0 or not math.isfinite(value):
        return Figure(f"{value:g}")
    power = math.floor(math.log10(abs(value)))
    if not -5 < power < 7:
        return Figure(f"{value:.{digits - 1}e}")
    return Figure(f"{value:.{max(digits - 1 - power, 0)}f}")


def with_limits(estimate: Any, lower: Any, upper: Any) -> list[Figure]:
    """Write all three to one decimal place, which is fine enough to tell the limits apart.

    An estimate that is tiny beside its interval would give the limits far too many places.
    """
    three = estimate, lower, upper = float(estimate), float(lower), float(upper)
    width = upper - lower
    if not 0 < width < 30 * abs(estimate) < math.inf:
        return list(map(written, three))
    size = math.floor(math.log10(abs(estimate)))
    place = max(min(size - 2, math.floor(math.log10(width)) - 1), size + 1 - _MOST_DIGITS)
    if not -5 < size < 7:
        return [written(value, size + 1 - place) for value in three]
    return [Figure(f"{value:.{max(-place, 0)}f}") for value in three]


def percent(share: Any) -> Figure:
    """Round down, so that no frequency seems to reach a bar without doing so."""
    return Figure("<1%" if 0 < share < 0.01 else f"{int(100 * np.nan_to_num(share) + 1e-3)}%")


def counted(count: int, noun: str) -> str:
    """Write "1 edge" or "2 edges"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """Keep control characters in a column's name away from the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def escaped(text: str) -> str:
    """Keep a column's name from being read as HTML."""
    return html.escape(printable(text))


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        number = float(value)
        return f"{number:.3f}" if number == 0 or 0.1 <= abs(number) < 1e3 else written(number)
    return str(value)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
