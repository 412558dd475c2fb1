"""The door for time series: each step becomes a row, which holds its own past too."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_CELLS, MOST_VARIABLES, check_count
from jlingam.base.labels import Variable, labels_of, lagged_labels
from jlingam.base.status import is_traced, warn
from jlingam.data.checks import check_finite, standardized_columns
from jlingam.data.door import check_fields, complete_table
from jlingam.data.fields import Past
from jlingam.data.frames import has_columns, named_array
from jlingam.data.refitting import opened
from jlingam.data.several import Several, check_splittable, matched, parts_of, within
from jlingam.data.table import Table
from jlingam.data.timeline import long_enough, timeline
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.regression.least_squares import compress

_SPARE_STEPS = 8
_SPLIT_AT_GAPS = "Fill the gaps, or split the series there and pass the list of stretches."


def prepare_series(X: Any, method: str, lags: int, group: Variable | None) -> Table:
    """Check one recording (steps, m) or several, and make a table with a past."""
    check_count("lags", lags, most=MOST_VARIABLES // 2)
    table = opened(X, lambda X: _series_table(X, method, int(lags), group))
    check_fields(table, method, lags=lags)
    return table


def _recordings(X: Any, lags: int, group: Variable | None) -> Several:
    """Read each table by its clock, if it has one, and cut it at its gaps."""
    if group is not None:
        check_splittable(X)
    parts, notices = {}, []
    for label, part in (given := parts_of(X)).items():
        if group is None and not has_columns(part):
            parts[label] = part
            continue
        with within("recording", label, len(given)):
            read = timeline(part, group)
        values = named_array(read.values, read.names or ())
        notices += read.notices
        for own, stretches in read.stretches.items():
            name, long = label if group is None else own, long_enough(stretches, lags + 1, notices)
            for rows in long:
                parts[f"{name}, from row {rows[0]}" if len(stretches) > 1 else name] = values[rows]
    for notice in dict.fromkeys(notices):
        warn(notice)
    return matched(parts, "recording")


def _series_table(X: Any, method: str, lags: int, group: Variable | None) -> Table:
    recordings, names, labels = _recordings(X, lags, group)
    m, traced = recordings[0].shape[1], is_traced(recordings)
    for label, steps in zip(labels, recordings, strict=True):
        with within("recording", label, len(labels)):
            if len(steps) <= lags:
                raise ValueError(
                    f"The series is too short for lags={lags}: it has {len(steps)} rows."
                )
            if not traced:
                check_finite(np.asarray(steps), names, _SPLIT_AT_GAPS)
    counts = np.array([len(steps) - lags for steps in recordings])
    if counts.sum() < (needed := m + 2 * lags + _SPARE_STEPS):
        raise ValueError(
            f"The series is too short for lags={lags}: {counts.sum()} rows have so long a past, "
            f"and with {m} variables {method} needs {needed}. Use fewer lags or more rows."
        )
    check_count("The number of variables times lags", m * lags, most=MOST_VARIABLES)
    check_count("The number of cells times lags", m * lags * int(counts.sum()), most=MOST_CELLS)
    joined = (jnp if traced else np).concatenate(recordings)
    if not traced:
        standardized_columns(joined, names)  # so that a constant is named once, not for each lag
    recording = np.repeat(np.arange(len(counts)), counts)
    now = np.arange(counts.sum()) + lags * (recording + 1)
    rows = joined[now[:, None] - np.arange(lags + 1)].reshape(len(now), -1)
    table = complete_table(
        rows, lagged_labels(labels_of(names, m), lags), _SPLIT_AT_GAPS
    )._anonymous
    padding = np.arange(len(table.values)) % len(now)
    if len(counts) > 1:
        values, scale = _about_own_levels(table, recording[padding], len(counts), m)
        table = dataclasses.replace(table, values=values, scale=scale)
    time = now - (np.bincount(recording, now) / counts)[recording]
    return dataclasses.replace(table, names=names, past=Past(as_float(time[padding]), lags))


@compiled("count", "m")
def _about_own_levels(table: Table, recording: Array, count: int, m: int) -> tuple[Array, Array]:
    """Centre each of ``count`` recordings, if that predicts some variable enough better.

    Doing so always would bias the lagged effects of short recordings (Nickell 1981).
    """
    shares = table.shares
    totals = jax.ops.segment_sum(table.values * shares[:, None], recording, count)
    levels = totals / jax.ops.segment_sum(shares, recording, count)[:, None]
    own = dataclasses.replace(table, values=table.values - levels[recording])

    def unpredicted(values: Array) -> Array:
        rows = compress(values[:, ::-1], shares)
        return jnp.sum(rows[values.shape[1] - m :, -m:] ** 2, axis=0) + 1e-20

    gain = table.n * jnp.log(unpredicted(table.values) / unpredicted(own.values)).max()
    own = own.reweighted(shares, table.n)
    # A column that only tells the recordings apart would be left with nothing.
    pays = (gain > (count + 1) * jnp.log(table.n)) & (own.scale > 1e-5 * table.scale).all()
    return jnp.where(pays, own.values, table.values), jnp.where(pays, own.scale, table.scale)
