"""Placing a moment that a person typed among a table's rows."""

import re

import numpy as np

from jlingam.base.labels import column_names
from jlingam.data.checks import Data
from jlingam.data.clocks import Clock, best_clock, may_give_time
from jlingam.data.dates import readings
from jlingam.data.frames import cells_of, label_of, left_out

_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
_PLAIN_DATE = re.compile(r"\d{4}\D|\d+:")  # only year, month, day is read one way everywhere


def rows_since(X: Data, moment: str) -> np.ndarray:
    """Mark the rows (n,) from a ``moment`` on. Without a clock it is a row's number."""
    rows, names = np.arange(np.shape(X)[0]), column_names(X) or ()
    columns = {name: cells_of(X, j) for j, name in enumerate(names) if may_give_time(name)}
    columns |= left_out(X)
    if clock := best_clock(columns, [rows]):
        is_later = _by_the_clock(clock, [columns[name] for name in clock.columns], moment)
    elif moment.isdecimal():
        is_later = rows >= int(moment)
    else:
        raise ValueError(f"Cannot place {moment!r}, since no time was read. Give a row's number.")
    if is_later.all() or not is_later.any():
        raise ValueError(f"{'No' if is_later.any() else 'Every'} row comes before {moment}.")
    return is_later


def _by_the_clock(clock: Clock, columns: list[np.ndarray], moment: str) -> np.ndarray:
    rows = zip(*(cells.tolist() for cells in columns), strict=True)
    typed, (cells, *finer) = [" ".join(map(label_of, row)) for row in rows], columns
    if moment in typed:
        return clock.time >= clock.time[typed.index(moment)]
    if not finer and cells.dtype.kind == "f" and _NUMBER.fullmatch(moment):
        return cells >= float(moment)
    if not finer and _PLAIN_DATE.match(moment):
        ranks = np.argsort(clock.time, kind="stable")
        for seconds in readings(cells):
            if np.array_equal(np.argsort(seconds, kind="stable"), ranks):
                for start in readings(np.array([moment], object)):
                    return seconds >= start
    raise ValueError(
        f"Cannot place {moment!r} among the rows. Write it as the file does one of its times, such "
        f"as {typed[0]!r}."
    )
