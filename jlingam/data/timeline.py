"""From a table's rows to recordings that run forwards, with no step missing.

This is the one place where time is read, for Python and for the command.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jlingam.base.labels import Names, Variable, column_names, describe_columns
from jlingam.data.checks import Data
from jlingam.data.clocks import EVEN, SELDOM, Clock, best_clock, may_give_time, unread_times
from jlingam.data.frames import cells_of, is_numeric, labels_in, left_out, without_columns
from jlingam.data.several import rows_by_label


class RepeatedTimes(ValueError):
    """A clock does not tell the rows' order."""


class Timeline(NamedTuple):
    """A table's variables, and how its rows follow one another."""

    values: np.ndarray  # (n, m), without what gives the time or the group
    names: Names
    stretches: dict[str, list[np.ndarray]]  # each recording's rows, in order and cut at its gaps
    notices: list[str]
    has_clock: bool
    steps: np.ndarray  # (n,), how many after the earliest each row is; NaN if no clock tells


def timeline(
    X: Data, group: Variable | None = None, *, named: Sequence[str] = (), strict: bool = False
) -> Timeline:
    """Order the rows of each ``group`` of a frame or a file by its clock, if it has one.

    Times that often repeat are an error if ``strict``. A column that the user has ``named`` is
    never refused or removed for being a clock.
    """
    names, (n, m) = column_names(X), np.shape(X)
    groups, dropped = {"0": np.arange(n)}, set[int]()
    if group is not None:
        cells, dropped = labels_in(X, group)
        groups = rows_by_label(cells, group)
    labels = names or tuple(map(str, range(m)))
    inside = {
        labels[j]: j
        for j in range(m)
        if j not in dropped and labels[j] not in named
        if may_give_time(labels[j]) or not is_numeric(X, j)
    }
    columns = {name: cells for name, cells in left_out(X).items() if name != str(group)}
    columns |= {name: cells_of(X, j) for name, j in inside.items()}
    stretches, notices = {label: [rows] for label, rows in groups.items()}, list[str]()
    steps = np.full(n, np.nan)
    if clock := best_clock(columns, list(groups.values())):
        spent = [name for name in clock.columns if name in inside]
        try:
            stretches, notices, steps = _by_the_clock(groups, clock, columns)
        except RepeatedTimes as error:
            if strict and not set(clock.columns) <= set(named):
                raise
            notices = [f"{error} The rows were taken in the order given."]
            spent = [name for name in spent if not is_numeric(X, inside[name])]
        dropped |= {inside[name] for name in spent}
        if any(is_numeric(X, inside[name]) for name in spent):
            notices.append(f"Left out {describe_columns(spent)}, which gave the time.")
    for name in unread_times(columns):
        taken = "it was not used" if clock else "the rows were taken in the order given"
        notices.append(
            f"Column {name!r} looks like a time, but {_cell(columns[name], 0)} cannot be read as "
            f"one, so {taken}. Write it like 2024-12-31 23:59."
        )
    return Timeline(*without_columns(X, dropped), stretches, notices, clock is not None, steps)


def _cell(cells: np.ndarray, row: Any) -> str:
    text = "" if str(cells[row]) in ("nan", "None", "NaT") else str(cells[row])
    return f"{repr(text[:40]) if text else 'the blank'} in row {row} (counting from 0)"


def _by_the_clock(
    groups: dict[str, np.ndarray], clock: Clock, columns: dict[str, np.ndarray]
) -> tuple[dict[str, list[np.ndarray]], list[str], np.ndarray]:
    where, remarks = describe_columns(clock.columns), set()
    unread = np.flatnonzero(np.isnan(clock.time))
    cell = _cell(columns[clock.columns[0]], unread[0]) if len(unread) else ""
    if len(clock.columns) > 1 and cell:
        cell = " and ".join(_cell(columns[name], unread[0]) for name in clock.columns)
    ordered = {}
    for label, rows in groups.items():
        read = ~np.isnan(clock.time[rows])
        steps = np.diff(clock.time[rows[read]])
        changes = steps[steps != 0]
        if 2 * np.sum(changes < 0) > len(changes) and (steps <= 0).mean() > 1 - SELDOM:
            rows, read, steps = rows[::-1], read[::-1], -steps[::-1]
            remarks.add("runs backwards, so the rows were reversed")
        if (steps < 0).any() and len(np.unique(clock.time[rows[read]])) == read.sum():
            if not read.all():
                raise ValueError(
                    f"The rows need sorting by {where}, but {cell} cannot be read as a time. "
                    "Correct it, or drop that row."
                )
            rows = rows[np.argsort(clock.time[rows])]
            steps = np.diff(clock.time[rows])
            remarks.add("is not in order, so the rows were sorted")
        # A row with no time keeps its place, and shares the step between its neighbours.
        places = np.flatnonzero(read)
        shared = np.repeat(steps / np.diff(places), np.diff(places))
        ends = (places[0], len(rows) - 1 - places[-1]) if len(places) else (0, len(rows) - 1)
        ordered[label] = rows, np.pad(shared, ends, constant_values=np.nan)
        if np.sum(steps <= 0) > SELDOM * len(steps):
            backwards = "runs backwards and " * any("backwards" in remark for remark in remarks)
            raise RepeatedTimes(
                f"The clock in {where} {backwards}repeats its times. If the rows are several "
                "recordings, name the column that tells them apart with --group or group=; if "
                "they are in order, exclude it."
            )
    is_even = clock.evenness(list(groups.values())) >= EVEN
    usual = np.nanmedian(np.concatenate([steps for _, steps in ordered.values()]))
    stretches = {
        label: np.split(rows, np.flatnonzero((steps <= 0) | is_even & (steps > 1.5 * usual)) + 1)
        for label, (rows, steps) in ordered.items()
    }
    if count := sum(map(len, stretches.values())) - len(stretches):
        gaps = f"{count} place{'s' * (count > 1)}"
        remarks.add(f"has missing or repeated steps in {gaps}, and no lag reaches across them")
    if not is_even:
        remarks.add("is not evenly spaced, but each row is taken as one step")
    if cell:
        more = f", nor in {len(unread) - 1} more" * (len(unread) > 1)
        remarks.add(f"cannot be read from {cell}{more}; such a row keeps its place")
    counted = (clock.time - np.nanmin(clock.time)) / (usual if is_even and usual > 0 else np.nan)
    return stretches, [f"The time in {where} {remark}." for remark in sorted(remarks)], counted


def as_panel(X: Data, group: Variable | None) -> tuple[Data, Variable | None]:
    """Find the ``group`` of a frame whose index has two levels: units, and their times."""
    if group is not None or not hasattr(type(X), "iloc") or X.index.nlevels != 2:
        return X, group
    clock = best_clock(left_out(X), [np.arange(len(X))])
    if clock and clock.distinctness([np.arange(len(X))]) > 1 - SELDOM:  # such as a year and a month
        return X, None
    first, second = (
        2 * (level.dtype.kind == "M" or str(level.dtype).startswith("period"))
        + may_give_time(str(level.name))
        + (level.dtype.kind in "iuf") / 2
        for level in X.index.levels
    )
    names = ["time", "unit"] if first > second else ["unit", "time"]
    while names[first > second] in X.columns:
        names[first > second] += "_"
    return X.rename_axis(names), names[first > second]


def long_enough(stretches: Sequence[np.ndarray], rows: int, notices: list[str]) -> list[np.ndarray]:
    """Keep the ``stretches`` of at least so many ``rows``, or else the longest, with a notice."""
    long = [stretch for stretch in stretches if len(stretch) >= rows] or [max(stretches, key=len)]
    if lost := sum(map(len, stretches)) - sum(map(len, long)):
        notices.append(
            f"Left out {lost} rows, in stretches that are too short for {rows - 1} lags."
        )
    return long
