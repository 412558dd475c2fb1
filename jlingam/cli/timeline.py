"""From a file's rows to recordings that run forwards, with no step missing."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jlingam.base.status import warn
from jlingam.data.several import rows_by_label
from jlingam.io.dates import readings
from jlingam.io.table import NamedTable

_CLOCK_NAME = re.compile(
    r"(?i)(.*[\W_])?(t|time|date|datetime|timestamp|year|quarter|month|week|day|hour|minute|second"
    r"|step|timestep|period|frame|volume|scan|wave)s?([\W_].*)?"
)
_EVEN = 0.7  # the share of a clock's steps that are of one length
_SELDOM = 0.1  # a clock may repeat or restart in such a share of the rows


def recordings(
    table: NamedTable, lags: int, group: str | None, named: Sequence[str]
) -> list[NamedTable]:
    """Sort each group's rows by any date or time column, and cut them wherever steps are missing.

    Incomplete rows count as missing. A column that the user has ``named`` is never refused or
    removed for being a clock.
    """
    everyone = np.arange(len(table.values))
    groups = list(rows_by_label(table.left_out[group], group).values()) if group else [everyone]
    clocks = [(_evenness(time, groups), name, time) for name, time in _clocks(table, group, named)]
    # Numbers must tick evenly to be a clock, since "t" could be a temperature.
    clocks = [
        c for c in clocks if c[0] >= _EVEN or table.left_out.get(c[1], everyone).dtype == object
    ]
    if clocks:
        evenness, name, time = max(clocks, key=lambda clock: clock[0])
        groups = _by_the_clock(groups, name, time, evenness >= _EVEN, name in named)
        kept = [j for j, column in enumerate(table.columns) if column != name]
        if len(kept) < len(table.columns):
            warn(f"Left out column {name!r}: it gives the time.")
        table = NamedTable(table.values[:, kept], tuple(table.columns[j] for j in kept), ())
    incomplete = np.isnan(table.values).any(axis=1)
    if incomplete.any():
        warn(f"Dropped {incomplete.sum()} incomplete rows. No lag reaches across them.")
    parts = [
        part[~incomplete[part]]
        for rows in groups
        for part in np.split(rows, np.flatnonzero(incomplete[rows]))
    ]
    long = [rows for rows in parts if len(rows) > lags] or [max(parts, key=len)]
    if lost := sum(map(len, parts)) - sum(map(len, long)):
        warn(f"Left out {lost} rows, in stretches that are too short for {lags} lags.")
    return [dataclasses.replace(table, values=table.values[rows], left_out={}) for rows in long]


def _clocks(
    table: NamedTable, group: str | None, named: Sequence[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each way to read a column as times (n,)."""
    variables = {
        name: table.values[:, j] for j, name in enumerate(table.columns) if name not in named
    }
    for name, cells in (table.left_out | variables).items():
        if name == group:
            continue
        if cells.dtype == object:
            yield from ((name, time) for time in readings(list(map(str, cells))))
        elif _CLOCK_NAME.fullmatch(name) and np.isfinite(cells).all():
            yield name, cells
            if (
                cells.min() > 100_000 and cells.max() < 10**8 and not (cells % 1).any()
            ):  # as 20240131
                yield from (
                    (name, time) for time in readings(cells.astype(int).astype(str).tolist())
                )


def _evenness(time: np.ndarray, groups: list[np.ndarray]) -> float:
    """Return the share of the steps between distinct times that are about the usual one."""
    steps = np.concatenate([np.diff(np.unique(time[rows])) for rows in groups])
    if len(steps) < len(time) * _SELDOM**2 + 2:
        return 0
    # Of two readings that tick evenly, the one with fewer repeats is the better.
    return np.mean(np.abs(steps / np.median(steps) - 1) < 0.25) + 0.01 * len(steps) / len(time)


def _by_the_clock(
    groups: list[np.ndarray], name: str, time: np.ndarray, is_even: bool, is_optional: bool
) -> list[np.ndarray]:
    ordered, remarks = [], set()
    for rows in groups:
        steps = np.diff(time[rows])
        if 2 * np.sum(steps < 0) > len(steps) and (steps <= 0).mean() > 1 - _SELDOM:
            rows, steps = rows[::-1], -steps[::-1]
            remarks.add("runs backwards, so the rows were reversed")
        if (steps < 0).any() and len(np.unique(time[rows])) == len(rows):
            rows = rows[np.argsort(time[rows])]
            steps = np.diff(time[rows])
            remarks.add("is not in order, so the rows were sorted")
        if np.sum(steps <= 0) > _SELDOM * len(steps):
            if is_optional:
                return groups
            raise ValueError(
                f"Column {name!r} repeats its times. If the rows are several recordings, name the "
                f"column that tells them apart with --group; if they are in order, exclude it."
            )
        ordered.append((rows, steps))
    step = np.median(np.concatenate([steps for _, steps in ordered]))
    breaks = [
        np.flatnonzero((steps <= 0) | is_even & (steps > 1.5 * step)) + 1 for _, steps in ordered
    ]
    if count := sum(map(len, breaks)):
        places = f"{count} place{'s' * (count > 1)}"
        remarks.add(f"has missing or repeated steps in {places}, and no lag reaches across them")
    if not is_even:
        remarks.add("is not evenly spaced, but each row is taken as one step")
    for remark in sorted(remarks):
        warn(f"The time in column {name!r} {remark}.")
    return [
        *itertools.chain(
            *(np.split(rows, at) for (rows, _), at in zip(ordered, breaks, strict=True))
        )
    ]
