"""Finding what gives a table's time: its index, a column, or several columns together."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jlingam.data.dates import DAY, in_even_steps, looks_like_time, month_numbers, readings

EVEN = 0.7  # the share of a clock's steps that are of one length
SELDOM = 0.1  # a clock may repeat or restart in such a share of the rows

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
_IN_ORDER = 0.65  # of a counter's changes, those by one tick; a measurement has at most half


class Clock(NamedTuple):
    """One way to read the time."""

    columns: tuple[str, ...]
    time: np.ndarray  # (n,), NaN where a cell could not be read
    is_dated: bool  # whether its cells are dates or times, and so cannot be a measurement

    def evenness(self, groups: Sequence[np.ndarray]) -> float:
        """Return the share of the steps between distinct times that are about the usual one."""
        steps = self._steps(groups)
        if len(steps) < len(self.time) * SELDOM**2 + 2:
            return 0
        return np.mean(np.abs(steps / np.median(steps) - 1) < 0.25)

    def distinctness(self, groups: Sequence[np.ndarray]) -> float:
        """Return the share of the rows that have a time of their own."""
        return (len(self._steps(groups)) + len(groups)) / len(self.time)

    def ticks(self, groups: Sequence[np.ndarray]) -> bool:
        """Tell whether numbers count the rows, since "t" could be a temperature."""
        if self.evenness(groups) < EVEN:
            return False
        changes = np.concatenate([np.diff(self.time[rows]) for rows in groups])
        changes = changes[np.abs(changes) > 0] / np.median(self._steps(groups))
        in_order = max(np.mean(np.abs(changes - way) < 0.25) for way in (-1, 1)) >= _IN_ORDER
        return in_order or self.distinctness(groups) == np.isfinite(self.time).mean()

    def _steps(self, groups: Sequence[np.ndarray]) -> np.ndarray:
        steps = np.concatenate([np.diff(np.unique(self.time[rows])) for rows in groups])
        return steps[np.isfinite(steps)]


def best_clock(columns: Mapping[str, np.ndarray], groups: Sequence[np.ndarray]) -> Clock | None:
    """Choose the reading of the ``columns`` (n,) that gives the ``groups`` the most even steps."""
    dated = [
        Clock((name,), seconds, cells.dtype.kind != "f")
        for name, cells in columns.items()
        if cells.dtype.kind != "f" or _is_packed_date(name, cells)
        for seconds in readings(cells)
    ]
    clocks = [
        c._replace(time=in_even_steps(c.time)) for c in (*dated, *_joined(columns, dated, groups))
    ]
    clocks += [
        Clock((name,), cells, False)
        for name, cells in columns.items()
        if cells.dtype.kind == "f" and _CLOCK_NAME.fullmatch(name) and _is_mostly_read(cells)
    ]

    def merit(clock: Clock) -> tuple[float, bool]:
        return (clock.evenness(groups) + 0.01) * clock.distinctness(groups), clock.is_dated

    able = (
        c
        for c in clocks
        if (c.is_dated and c.distinctness(groups) * len(c.time) > len(groups)) or c.ticks(groups)
    )
    return max(able, key=merit, default=None)


def unread_times(columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Name the columns of text that look like a time, but that nothing can read."""
    for name, cells in columns.items():
        if cells.dtype.kind in "OU" and next(readings(cells), None) is None:
            head = cells[:20].tolist()
            has_digits = any(character.isdigit() for cell in head for character in str(cell))
            is_named = _DATE_NAME.fullmatch(name) or (has_digits and _CLOCK_NAME.fullmatch(name))
            if is_named or 2 * sum(map(looks_like_time, head)) > len(head):
                yield name


def may_give_time(name: str) -> bool:
    """Tell whether a column of numbers is worth a look."""
    return bool(_CLOCK_NAME.fullmatch(name) or _part_named(name))


def _is_mostly_read(cells: np.ndarray) -> bool:
    return bool(np.isfinite(cells).mean() > 1 - SELDOM) and not np.isinf(cells).any()


def _is_packed_date(name: str, cells: np.ndarray) -> bool:
    """As 20240131 or 202401."""
    if not (_CLOCK_NAME.fullmatch(name) and _is_mostly_read(cells)):
        return False
    return np.nanmin(cells) > 10**5 and np.nanmax(cells) < 10**8 and not np.nansum(cells % 1)


def _part_named(name: str) -> str | None:
    found = (
        part
        for part, (names, _) in _PARTS.items()
        if re.fullmatch(rf"(?i)(.*[\W_])?({names})s?([\W_].*)?", name)
    )
    return next(found, None)


def _joined(
    columns: Mapping[str, np.ndarray], dated: Sequence[Clock], groups: Sequence[np.ndarray]
) -> Iterator[Clock]:
    """Yield the clocks that finer columns make of a coarse one, as month does of year."""
    parts: dict[str, tuple[str, np.ndarray]] = {}
    for name, cells in columns.items():
        part = _part_named(name)
        if cells.dtype.kind != "f" and part in ("month", "quarter"):
            digits = [re.sub(r"\D", "", str(cell)) or "nan" for cell in cells]
            cells = month_numbers(cells) if part == "month" else np.array(digits, float)
        if not (part and cells.dtype.kind == "f" and _is_mostly_read(cells)):
            continue
        is_in_range = np.nanmin(cells) >= 0 and np.nanmax(cells) <= _PARTS[part][1]
        if is_in_range and not np.nansum(cells % 1):
            parts.setdefault(part, (name, cells))

    def finer(clock: Clock, units: Sequence[str]) -> Iterator[Clock]:
        for unit in (
            unit for unit in units if unit in parts and parts[unit][0] not in clock.columns
        ):
            if clock.distinctness(groups) > 1 - SELDOM:
                return
            name, counts = parts[unit]
            counts = counts - (unit in ("week", "day"))
            clock = Clock((*clock.columns, name), clock.time + counts * _SECONDS_IN[unit], False)
            yield clock

    times = [
        clock
        for clock in dated
        if clock.is_dated and 0 <= np.nanmin(clock.time) <= np.nanmax(clock.time) < DAY
    ]
    days = [clock for clock in dated if not any(clock is time for time in times)]
    made = []
    if "year" in parts:
        names, months = [parts["year"][0]], 12 * (parts["year"][1] - 1970)
        if unit := next((unit for unit in ("month", "quarter") if unit in parts), None):
            names.append(parts[unit][0])
            months = months + (parts[unit][1] - 1) * (1 if unit == "month" else 3)
        starts = np.nan_to_num(months).astype("M8[M]").astype("M8[s]").astype(float) + 0 * months
        calendar = Clock(tuple(names), starts, False)
        made = [calendar, *finer(calendar, ["day"] if unit else ["week", "day"])]
    elif "day" in parts:
        made = [Clock((parts["day"][0],), parts["day"][1] * DAY, False)]
    yield from (clock for clock in made if len(clock.columns) > 1)
    days += made[-1:]
    for day in days:
        yield from finer(day, ["hour", "minute", "second"])
    for day, time in itertools.product(days, times):
        if day.distinctness(groups) <= 1 - SELDOM:
            yield Clock(day.columns + time.columns, day.time + time.time, True)
