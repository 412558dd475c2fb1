"""Finding what gives a table's time: its index, a column, or several columns together."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jlingam.data.dates import (
    DAY,
    is_readable,
    looks_like_time,
    month_numbers,
    possible_seconds,
    skip_weekends,
)

EVEN = 0.7  # a clock is evenly spaced if this fraction of its steps have the usual length
SELDOM = 0.1  # a clock may repeat or restart in this fraction of the rows

_CLOCK_NAME = re.compile(
    r"(?i)(.*[\W_])?(t|time|date|datetime|timestamp|year|quarter|month|week|day|hour|minute|second"
    r"|step|timestep|period|frame|volume|scan|wave)s?([\W_].*)?"
)
_DATE_NAME = re.compile(r"(?i)(.*[\W_])?(time|date|datetime|timestamp|period)([\W_].*)?")
# A part of a date or time -> its names, and its largest value.
_PARTS = {
    "year": ("year|yr|yyyy", 9999),
    "quarter": ("quarter|qtr", 4),
    "month": ("month|mon|mo", 12),
    "week": ("week|wk", 53),
    "day": ("day|dy|doy", np.inf),
    "hour": ("hour|hr", 24),
    "minute": ("minute|min", 59),
    "second": ("second|sec", 60),
}
_SECONDS_IN = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
# A counter moves by one step in this fraction of its changes; a measurement in at most half.
_IN_ORDER = 0.65

Groups = Sequence[np.ndarray]  # the rows of each recording


class Clock(NamedTuple):
    """One way to read the time."""

    columns: tuple[str, ...]
    time: np.ndarray  # (n,), NaN where a cell could not be read
    is_dated: bool  # whether its cells are dates or times, and so cannot be a measurement

    def evenness(self, groups: Groups) -> float:
        """Return the fraction of the steps between distinct times within 25% of their median."""
        steps = self._steps(groups)
        if len(steps) < len(self.time) * SELDOM**2 + 2:
            return 0
        return np.mean(np.abs(steps / np.median(steps) - 1) < 0.25)

    def distinctness(self, groups: Groups) -> float:
        """Return the number of distinct times, summed over the groups, divided by that of rows."""
        return (len(self._steps(groups)) + len(groups)) / len(self.time)

    def counts_rows(self, groups: Groups) -> bool:
        """Tell whether numbers count the rows, since "t" could be a temperature."""
        if self.evenness(groups) < EVEN:
            return False
        changes = np.concatenate([np.diff(self.time[rows]) for rows in groups])
        changes = changes[np.abs(changes) > 0] / np.median(self._steps(groups))
        in_order = max(np.mean(np.abs(changes - way) < 0.25) for way in (-1, 1)) >= _IN_ORDER
        return in_order or self.distinctness(groups) == np.isfinite(self.time).mean()

    def _steps(self, groups: Groups) -> np.ndarray:
        steps = np.concatenate([np.diff(np.unique(self.time[rows])) for rows in groups])
        return steps[np.isfinite(steps)]


def best_clock(columns: Mapping[str, np.ndarray], groups: Groups) -> Clock | None:
    """Return the clock in the ``columns`` (n,) whose times are most even and distinct, if any."""
    dates = [
        Clock((name,), seconds, is_dated=cells.dtype.kind != "f")
        for name, cells in columns.items()
        if cells.dtype.kind != "f" or _is_packed_date(name, cells)
        for seconds in possible_seconds(cells)
    ]
    calendars = [
        clock._replace(time=skip_weekends(clock.time))
        for clock in (*dates, *_combined_clocks(_find_parts(columns), dates, groups))
    ]
    counters = [
        Clock((name,), cells, is_dated=False)
        for name, cells in columns.items()
        if cells.dtype.kind == "f" and _CLOCK_NAME.fullmatch(name) and _is_mostly_finite(cells)
    ]

    def is_plausible(clock: Clock) -> bool:
        advances = clock.distinctness(groups) * len(clock.time) > len(groups)
        return (clock.is_dated and advances) or clock.counts_rows(groups)

    def merit(clock: Clock) -> tuple[float, bool]:
        return (clock.evenness(groups) + 0.01) * clock.distinctness(groups), clock.is_dated

    return max(filter(is_plausible, calendars + counters), key=merit, default=None)


def unread_times(columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Name the columns of text that look like a time, but that nothing can read."""
    for name, cells in columns.items():
        if cells.dtype.kind in "OU" and not is_readable(cells):
            head = cells[:20].tolist()
            has_digits = any(character.isdigit() for cell in head for character in str(cell))
            is_named = _DATE_NAME.fullmatch(name) or (has_digits and _CLOCK_NAME.fullmatch(name))
            if is_named or 2 * sum(map(looks_like_time, head)) > len(head):
                yield name


def may_give_time(name: str) -> bool:
    """Tell whether a column of numbers has the name of a time, or of a part of one."""
    return bool(_CLOCK_NAME.fullmatch(name) or _part_named(name))


def _is_mostly_finite(cells: np.ndarray) -> bool:
    return bool(np.isfinite(cells).mean() > 1 - SELDOM) and not np.isinf(cells).any()


def _is_packed_date(name: str, cells: np.ndarray) -> bool:
    """Tell whether numbers may be dates, such as 20240131 or 202401."""
    if not (_CLOCK_NAME.fullmatch(name) and _is_mostly_finite(cells)):
        return False
    return np.nanmin(cells) > 10**5 and np.nanmax(cells) < 10**8 and not np.nansum(cells % 1)


def _part_named(name: str) -> str | None:
    for part, (spellings, _) in _PARTS.items():
        if re.fullmatch(rf"(?i)(.*[\W_])?({spellings})s?([\W_].*)?", name):
            return part
    return None


class _Part(NamedTuple):
    """A column that holds one part of a date or time, such as the month."""

    column: str
    numbers: np.ndarray  # (n,)


def _find_parts(columns: Mapping[str, np.ndarray]) -> dict[str, _Part]:
    """Return, for each of `_PARTS`, the first column with its name and whole numbers in range."""
    parts: dict[str, _Part] = {}
    for name, cells in columns.items():
        part = _part_named(name)
        if cells.dtype.kind != "f" and part == "month":
            cells = month_numbers(cells)
        elif cells.dtype.kind != "f" and part == "quarter":
            cells = np.array([re.sub(r"\D", "", str(cell)) or "nan" for cell in cells], float)
        if part and cells.dtype.kind == "f" and _is_mostly_finite(cells):
            is_in_range = np.nanmin(cells) >= 0 and np.nanmax(cells) <= _PARTS[part][1]
            if is_in_range and not np.nansum(cells % 1):
                parts.setdefault(part, _Part(name, cells))
    return parts


def _combined_clocks(
    parts: dict[str, _Part], dates: list[Clock], groups: Groups
) -> Iterator[Clock]:
    """Yield the clocks of several columns, such as year and month, or date and time of day."""
    calendars = _calendars(parts, groups)
    yield from (clock for clock in calendars if len(clock.columns) > 1)
    days = [clock for clock in dates if not _is_time_of_day(clock)] + calendars[-1:]
    for day in days:
        yield from _refine(day, ["hour", "minute", "second"], parts, groups)
    for day, time in itertools.product(days, filter(_is_time_of_day, dates)):
        if day.distinctness(groups) <= 1 - SELDOM:
            yield Clock(day.columns + time.columns, day.time + time.time, is_dated=True)


def _is_time_of_day(clock: Clock) -> bool:
    return clock.is_dated and 0 <= np.nanmin(clock.time) <= np.nanmax(clock.time) < DAY


def _calendars(parts: dict[str, _Part], groups: Groups) -> list[Clock]:
    """Return the clocks that the parts from the year down to the day make, coarsest first."""
    if "year" not in parts:
        day = parts.get("day")
        return [Clock((day.column,), day.numbers * DAY, is_dated=False)] if day else []
    names = [parts["year"].column]
    months = 12 * (parts["year"].numbers - 1970)
    if within_year := parts.get("month") or parts.get("quarter"):
        names.append(within_year.column)
        months = months + (within_year.numbers - 1) * (1 if "month" in parts else 3)
    seconds = np.nan_to_num(months).astype("M8[M]").astype("M8[s]").astype(float)
    clock = Clock(tuple(names), np.where(np.isnan(months), np.nan, seconds), is_dated=False)
    return [clock, *_refine(clock, ["day"] if within_year else ["week", "day"], parts, groups)]


def _refine(
    clock: Clock, units: list[str], parts: dict[str, _Part], groups: Groups
) -> Iterator[Clock]:
    """Yield the ``clock`` with each further one of the ``units`` added, while its times repeat."""
    for unit in units:
        if unit not in parts or parts[unit].column in clock.columns:
            continue
        if clock.distinctness(groups) > 1 - SELDOM:
            return
        first = 1 if unit in ("week", "day") else 0
        seconds = clock.time + (parts[unit].numbers - first) * _SECONDS_IN[unit]
        clock = Clock((*clock.columns, parts[unit].column), seconds, is_dated=False)
        yield clock
