"""A caller's time series, as stretches of evenly spaced steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jlingam.base.labels import Names, Variable, listed
from jlingam.base.status import warn
from jlingam.data.frames import has_columns, named_array
from jlingam.data.several import check_splittable, matched, parts_of, within
from jlingam.data.timeline import as_panel, long_enough, timeline


class Recording(NamedTuple):
    """One stretch, with no step missing."""

    label: str
    unit: str  # what was recorded; its stretches share one clock
    start: int  # how many steps after the earliest it begins, as far as a clock tells
    places: np.ndarray  # (steps,), of its rows among all the caller's laid end to end
    values: np.ndarray | Array  # (steps, m)


def recordings(X: Any, group: Variable | None) -> tuple[list[Recording], Names]:
    """Read each table by its clock, if it has one, and cut it at its gaps."""
    X, group = as_panel(X, group)
    if group is not None:
        check_splittable(X)
    found, notices, offset = [], [], 0
    for label, part in (given := parts_of(X)).items():
        n = len(part) if isinstance(part, list | tuple) else (*np.shape(part), 0)[0]
        if group is None and not has_columns(part):
            unit, start = getattr(part, "stretch", None) or (label, 0)
            found.append(Recording(label, unit, start, offset + np.arange(n), part))
        else:
            with within("recording", label, len(given)):
                read = timeline(part, group)
            values = named_array(read.values, read.names or ())
            notices += read.notices
            for own, stretches in read.stretches.items():
                unit = label if group is None else own
                for rows in stretches:
                    name = f"{unit}, from row {rows[0]}" if len(stretches) > 1 else unit
                    start = first_step(read.steps, rows)
                    found.append(Recording(name, unit, start, offset + rows, values[rows]))
        offset += n
    for notice in dict.fromkeys(notices):
        warn(notice)
    checked = matched({own.label: own.values for own in found}, "recording")
    pairs = zip(found, checked.tables, strict=True)
    return [own._replace(values=values) for own, values in pairs], checked.names


def first_step(steps: np.ndarray, rows: np.ndarray) -> int:
    """Read where a stretch of ``rows`` begins from a timeline's ``steps``."""
    return int(np.rint(np.nan_to_num(steps[rows[0]]))) if len(rows) else 0


def by_unit(found: Sequence[Recording], lags: int, fewest: int) -> dict[str, list[Recording]]:
    """Keep the units with ``fewest`` rows that have a whole past, or else the longest one."""
    units: dict[str, list[Recording]] = {}
    for own in found:
        units.setdefault(own.unit, []).append(own)
    rows = {unit: usable_rows(parts, lags) for unit, parts in units.items()}
    kept = [unit for unit in units if rows[unit] >= fewest] or [max(rows, key=rows.__getitem__)]
    notices = []
    if short := [repr(unit) for unit in units if unit not in kept]:
        notices.append(f"Left out {listed(short)}: too short for {lags} lags.")
    for unit in kept:
        least = min(map(len, long_enough([own.places for own in units[unit]], lags + 1, notices)))
        units[unit] = [own for own in units[unit] if len(own.places) >= least]
    for notice in dict.fromkeys(notices):
        warn(notice)
    return {unit: units[unit] for unit in kept}


def usable_rows(found: Sequence[Recording], lags: int) -> int:
    """Count the steps that have so long a past."""
    return sum(max(len(own.places) - lags, 0) for own in found)
