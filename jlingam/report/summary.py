"""A result's printout, as text or for a notebook, and how its numbers are written."""

import html
import math
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ROWS_SHOWN = 40
_MOST_DIGITS = 7  # that a float32 has
_FIXED_POINT_POWERS = range(-4, 7)  # other powers of ten get scientific notation


class Figure(str):
    """A number that is already formatted. Like any number, it is aligned to the right."""


class Heading(str):
    """A line that names what follows."""


class Summary(NamedTuple):
    """A printout. It shows ``above``, the table, ``further``, ``details``, and then ``below``."""

    above: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    below: Sequence[str] = ()
    further: Sequence["Summary"] = ()
    details: Sequence["Summary"] = ()

    def with_notes(self, *lines: str) -> "Summary":
        """Return a copy with more lines at its end."""
        return self._replace(below=[*self.below, *lines])

    def brief(self) -> "Summary":
        """Return a copy that, in place of any details, says how to get them."""
        if not self.details:
            return self
        return self._replace(details=[Summary(["For the details, call text() (--details)."])])

    def shortened(self) -> "Summary":
        """Return a `brief` copy with each table's first rows, and a count of the rest."""
        short = self.brief()._replace(further=[table.shortened() for table in self.further])
        if len(self.rows) <= _ROWS_SHOWN:
            return short
        more = f"... and {len(self.rows) - _ROWS_SHOWN} more rows"
        further = [Summary([more]), *short.further]
        return short._replace(rows=self.rows[:_ROWS_SHOWN], further=further)

    def text(self) -> str:
        """Return it as text in columns, with words to the left and numbers to the right."""
        lines = [escape_controls(line) for line in self.above]
        if self.rows:
            rows = (self.header, *self.rows)
            cells = [[escape_controls(_format_cell(value)) for value in row] for row in rows]
            widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
            sides = self._sides()
            lines += ["  ".join(map(_pad, row, widths, sides)).rstrip() for row in cells]
        lines += [part.text() for part in (*self.further, *self.details)]
        lines += [escape_controls(line) for line in self.below]
        return "\n".join(lines)

    def html(self) -> str:
        """Return it as HTML for a notebook or a page, with every name escaped."""

        def row(tag: str, values: Sequence[object]) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{escape_html(_format_cell(value))}</{tag}>'
                for value, side in zip(values, self._sides(), strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        def paragraphs(lines: Sequence[str]) -> str:
            tagged = (("h3" if isinstance(line, Heading) else "p", line) for line in lines if line)
            return "".join(f"<{tag}>{escape_html(line)}</{tag}>" for tag, line in tagged)

        body = "".join(row("td", values) for values in self.rows)
        tables = f"<table>{row('th', self.header)}{body}</table>" if self.rows else ""
        tables += "".join(part.html() for part in (*self.further, *self.details))
        return f"<div>{paragraphs(self.above)}{tables}{paragraphs(self.below)}</div>"

    def _sides(self) -> list[str]:
        """Return each column's alignment, which its first cell decides."""
        return [
            "left" if isinstance(value, str) and not isinstance(value, Figure) else "right"
            for value in self.rows[0]
        ]


def format_number(value: float, digits: int = 3) -> Figure:
    """Write at least so many significant digits, whatever the scale."""
    value = float(value)
    if value == 0 or not math.isfinite(value):
        return Figure(f"{value:g}")
    power = _power_of_ten(value)
    if power not in _FIXED_POINT_POWERS:
        return Figure(f"{value:.{digits - 1}e}")
    return Figure(f"{value:.{max(digits - 1 - power, 0)}f}")


def format_interval(estimate: float, lower: float, upper: float) -> list[Figure]:
    """Write all three to the same decimal place, which is fine enough to tell the limits apart.

    If the estimate is tiny beside its interval, that would give the limits far too many places, so
    each is written on its own.
    """
    values = [float(estimate), float(lower), float(upper)]
    width = float(upper) - float(lower)
    if not 0 < width < 30 * abs(float(estimate)) < math.inf:
        return [format_number(value) for value in values]
    power = _power_of_ten(float(estimate))
    # The last digit's power of ten gives the estimate three digits, and the width two.
    last = max(min(power - 2, _power_of_ten(width) - 1), power + 1 - _MOST_DIGITS)
    if power not in _FIXED_POINT_POWERS:
        return [format_number(value, power + 1 - last) for value in values]
    return [Figure(f"{value:.{max(-last, 0)}f}") for value in values]


def format_with_error(mean: float, error: float) -> Figure:
    """Write "mean ± error", both to the error's second digit."""
    if not 0 < error < math.inf:
        return Figure(format_number(mean) + (" ± 0" if error == 0 else ""))
    last = _power_of_ten(error) - 1
    if last + 1 in _FIXED_POINT_POWERS:
        return Figure(f"{mean:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}")
    digits = min(_power_of_ten(mean or error) - last + 1, _MOST_DIGITS)
    return Figure(f"{format_number(mean, max(digits, 1))} ± {format_number(error, 2)}")


def format_percent(share: float) -> Figure:
    """Write a percentage, rounded down so that none seems to reach a threshold that it misses."""
    return Figure("<1%" if 0 < share < 0.01 else f"{int(100 * np.nan_to_num(share) + 1e-3)}%")


def format_count(count: int, noun: str, *, grouping: str = ",") -> str:
    """Write "1 edge" or "1,200 edges", with ``grouping`` between the thousands."""
    return f"{count:{grouping}} {noun if count == 1 else noun + 's'}"


def escape_controls(text: str) -> str:
    """Spell out control characters, so that a column's name cannot command the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def escape_html(text: str) -> str:
    """Escape ``text``, so that a column's name is not read as HTML."""
    return html.escape(escape_controls(text))


def _power_of_ten(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _format_cell(value: object) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    number = float(value)
    return f"{number:.3f}" if number == 0 or 0.1 <= abs(number) < 1e3 else format_number(number)


def _pad(cell: str, width: int, side: str) -> str:
    spaces = " " * (width - _width(cell))
    return cell + spaces if side == "left" else spaces + cell


def _width(text: str) -> int:
    """Count a terminal's columns: an East Asian character takes two, and an accent none."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
