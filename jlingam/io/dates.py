"""Dates and times as people write them, read as numbers that count steps evenly."""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

_DAY = 86_400
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y-%m", "%Y/%m", "%Y%m", "%m/%Y"),
    *(f"%{a}{mark}%{b}{mark}%{year}" for a, b in ("dm", "md") for mark in "/.-" for year in "Yy"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
    "%b-%y",
)
_TIMES = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_FORMATS = (*_DATES, *_TIMES, *(f"{date} {time}" for date in _DATES for time in _TIMES))
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])")


def readings(cells: Sequence[str]) -> Iterator[np.ndarray]:
    """Yield the times (n,) by each format that reads every cell, such as d/m/y and m/d/y."""
    cells = [_QUARTER.sub(lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", cell) for cell in cells]
    parsers: list[Callable[[str], datetime.datetime]] = [datetime.datetime.fromisoformat]
    parsers += [lambda cell, form=form: datetime.datetime.strptime(cell, form) for form in _FORMATS]  # type: ignore[misc]
    for parse in parsers:
        with contextlib.suppress(ValueError):
            yield _in_even_steps(np.array([_seconds(parse(cell)) for cell in cells]))
            if parse is parsers[0]:
                return


def _seconds(moment: datetime.datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _in_even_steps(seconds: np.ndarray) -> np.ndarray:
    """Count working days if those are all that a daily series has; a weekend is then no gap."""
    days = (seconds // _DAY).astype("datetime64[D]")
    gaps = np.diff(np.unique(seconds))
    if len(gaps) and np.median(gaps) == _DAY and np.is_busday(days).all():
        return np.busday_count(days.min(), days).astype(float)
    return seconds
