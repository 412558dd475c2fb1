"""Dates and times as people write them, read as numbers that count steps evenly."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

DAY = 86_400

Parser = Callable[[str], datetime.datetime]

# Strict, so that day and month never swap between cells. dateutil reads the rest, if installed.
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y-%m", "%Y/%m", "%Y%m", "%m/%Y"),
    *(f"%{a}{mark}%{b}{mark}%{year}" for a, b in ("dm", "md") for mark in "/.-" for year in "Yy"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
    *("%b-%y", "%b %y", "%Y %b", "%d%b%Y", "%d%b%y"),
)
_TIMES = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_FORMATS = (*_DATES, *_TIMES, *(f"{date} {time}" for date in _DATES for time in _TIMES))
_PERIOD = re.compile(r"(?i)(\d{4})\W?([QMHSW])(\d\d?)|([QHW])(\d\d?)\W*(\d{4})|(\d)(Q)\W?(\d{4})")
_MONTHS_IN = {"Q": 3, "M": 1, "H": 6, "S": 6}
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# dateutil would take any small number for a day of this month.
_TELLING = re.compile(rf"(?i)(19|20)\d\d|\d:\d\d|\d\W?({_MONTH})|({_MONTH})\w*\W+\d")
_SAMPLE, _READABLE = 20, 0.7
_EPOCH = datetime.datetime(1970, 1, 1)


def readings(cells: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the seconds (n,) by each way to read most ``cells``, such as d/m/y and m/d/y.

    A cell that cannot be read is NaN. Times of day count from midnight.
    """
    if cells.dtype.kind in "mM":
        start = np.zeros((), cells.dtype)
        yield (cells - start).astype("m8[us]") / np.timedelta64(1, "s")
        return
    listed = cells.tolist()
    if any(isinstance(cell, datetime.date | datetime.time | datetime.timedelta) for cell in listed):
        yield _seconds(listed)
        return
    texts, places = np.unique([_plain(cell) for cell in listed], return_inverse=True)
    sample = texts[places[:: -(-len(places) // _SAMPLE)]].tolist()
    if not any(character.isdigit() for text in sample for character in text):
        return
    for parsers in ([datetime.datetime.fromisoformat], _by_format(), _by_dateutil()):
        able = [parse for parse in parsers if _reads_most(parse, sample)]
        for parse in able:
            moments = [_parsed(parse, text) for text in texts.tolist()]
            if not any(re.search(r"\d{4}", text) for text in sample):
                moments = _in_one_century(moments)
            yield _seconds(moments)[places]
        if able:
            return


def looks_like_time(cell: object) -> bool:
    """Tell whether a person would take a cell for a date or a time."""
    return bool(re.search(rf"(?i)\d+([-/.:])\d+\1\d+|\d:\d\d|\d\W?({_MONTH})\b", str(cell)))


def month_numbers(cells: np.ndarray) -> np.ndarray:
    """Read months' English names as 1 to 12, and anything else as NaN."""
    numbers = {name: k for k, name in enumerate(_MONTH.split("|"), 1)}
    return np.array([numbers.get(str(cell).strip()[:3].lower(), np.nan) for cell in cells], float)


def in_even_steps(seconds: np.ndarray) -> np.ndarray:
    """Count working days if those are all that a daily series has; a weekend is then no gap."""
    read = np.unique(seconds[~np.isnan(seconds)])
    if len(read) < 2 or np.median(np.diff(read)) != DAY:
        return seconds
    days = (np.nan_to_num(seconds, nan=read[0]) // DAY).astype("datetime64[D]")
    weekdays = np.bincount((days.astype(int) + 3) % 7, minlength=7) > 0
    # Another working week, such as Sunday to Thursday, needs some weeks to show.
    week = weekdays if len(read) >= 20 and weekdays.sum() >= 5 else np.arange(7) < 5
    if week.all() or (weekdays & ~week).any():
        return seconds
    return np.where(np.isnan(seconds), np.nan, np.busday_count(days.min(), days, week.tolist()))


def _plain(cell: object) -> str:
    """Write a quarter, half or week as its first day, and UTC as an offset."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
    if not (period := _PERIOD.fullmatch(text)):
        return re.sub(r"\s*(UTC|GMT)$", "+00:00", text)
    year, kind, number = (
        period[a] or period[b] or period[c] for a, b, c in ((1, 6, 9), (2, 4, 8), (3, 5, 7))
    )
    if kind.upper() == "W":
        return f"{year}-W{int(number):02}-1"
    return f"{year}-{(int(number) - 1) * _MONTHS_IN[kind.upper()] + 1:02}-01"


def _by_format() -> Iterator[Parser]:
    for form in _FORMATS:
        yield lambda text, form=form: _dated(datetime.datetime.strptime(text, form), form)  # type: ignore[misc]


def _dated(moment: datetime.datetime, form: str) -> datetime.datetime:
    return moment.replace(year=_EPOCH.year) if form in _TIMES else moment


def _by_dateutil() -> Iterator[Parser]:
    with contextlib.suppress(ImportError):
        from dateutil import parser

        def parse(text: str, dayfirst: bool) -> datetime.datetime:
            if not _TELLING.search(text):
                raise ValueError(text)
            return parser.parse(
                text, default=_EPOCH, dayfirst=dayfirst, tzinfos=lambda _, offset: offset or 0
            )

        yield from (functools.partial(parse, dayfirst=first) for first in (False, True))


def _parsed(parse: Parser, text: str) -> datetime.datetime | None:
    try:
        return parse(text)
    except (ValueError, OverflowError):
        return None


def _reads_most(parse: Parser, sample: list[str]) -> bool:
    spare = (1 - _READABLE) * len(sample)
    return all((spare := spare - (_parsed(parse, text) is None)) >= 0 for text in sample)


def _in_one_century(moments: Sequence[Any]) -> list[Any]:
    """Put years of two digits in the shortest span that holds them, ending by 2068."""
    years = np.unique([moment.year % 100 for moment in moments if moment])
    first = years[np.diff(years, prepend=years[-1] - 100).argmax()]
    last = first + ((years - first) % 100).max()
    start = first + (2000 if last <= 68 else 1900)
    # A year without 29 February comes only from a wrong reading.
    return [
        moment and _parsed(lambda _, m=moment: m.replace(year=start + (m.year - first) % 100), "")  # type: ignore[misc]
        for moment in moments
    ]


def _seconds(moments: Sequence[Any]) -> np.ndarray:
    """Count by the wall clock if the steps are days or more, and else by the instant."""
    wall, offsets = np.full(len(moments), np.nan), np.zeros(len(moments))
    for k, moment in enumerate(moments):
        if isinstance(moment, datetime.time):
            moment = datetime.datetime.combine(_EPOCH, moment)
        if isinstance(moment, datetime.timedelta):
            wall[k] = moment.total_seconds()
        elif isinstance(moment, datetime.datetime) and moment == moment:  # pandas' NaT is not
            wall[k] = (moment.replace(tzinfo=None) - _EPOCH).total_seconds()
            offsets[k] = (moment.utcoffset() or datetime.timedelta()).total_seconds()
        elif type(moment) is datetime.date:
            wall[k] = (moment - _EPOCH.date()).days * DAY
    steps = np.diff(np.unique(wall[~np.isnan(wall)]))
    return wall if len(steps) and np.median(steps) >= DAY else wall - offsets
