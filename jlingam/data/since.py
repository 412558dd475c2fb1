"""Splitting a table's rows at a time that a person typed."""

import re

import numpy as np

from jlingam.base.labels import column_names
from jlingam.base.tables import Data
from jlingam.data.clocks import Clock, best_clock, may_give_time
from jlingam.data.dates import possible_seconds
from jlingam.data.frames import cells_of, label_of, side_columns

_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
_PLAIN_DATE = re.compile(r"\d{4}\D|\d+:")  # only year, month, day is read one way everywhere


def rows_since(X: Data, moment: str) -> np.ndarray:
    """Mark the rows (n,) from a ``moment`` on. Without a clock it is a row's number."""
    rows = np.arange(np.shape(X)[0])
    names = column_names(X) or ()
    columns = {name: cells_of(X, j) for j, name in enumerate(names) if may_give_time(name)}
    columns |= side_columns(X)
    if clock := best_clock(columns, [rows]):
        is_later = _is_at_or_after(clock, [columns[name] for name in clock.columns], moment)
    elif moment.isdecimal():
        is_later = rows >= int(moment)
    else:
        raise ValueError(f"Cannot place {moment!r}, since no time was read. Give a row's number.")
    if is_later.all() or not is_later.any():
        raise ValueError(f"{'No' if is_later.any() else 'Every'} row comes before {moment}.")
    return is_later


def _is_at_or_after(clock: Clock, columns: list[np.ndarray], moment: str) -> np.ndarray:
    """Compare each row (n,) with a ``moment``: one of the clock's cells, a number or a date."""
    rows = zip(*(cells.tolist() for cells in columns), strict=True)
    typed = [" ".join(map(label_of, row)) for row in rows]
    cells, *finer = columns
    if moment in typed:
        return clock.time >= clock.time[typed.index(moment)]
    if not finer and cells.dtype.kind == "f" and _NUMBER.fullmatch(moment):
        return cells >= float(moment)
    if not finer and _PLAIN_DATE.match(moment):
        # The clock may count working days, so find the seconds that have its order.
        ranks = np.argsort(clock.time, kind="stable")
        for seconds in possible_seconds(cells):
            if np.array_equal(np.argsort(seconds, kind="stable"), ranks):
                for start in possible_seconds(np.array([moment], object)):
                    return seconds >= start
    raise ValueError(
        f"Cannot place {moment!r} among the rows. Write it as the file does one of its times, such "
        f"as {typed[0]!r}."
    )
