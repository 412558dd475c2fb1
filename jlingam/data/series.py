"""The door for time series: each step becomes a row, which holds its own past too."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_CELLS, MOST_VARIABLES, check_count
from jlingam.base.labels import Names, Variable, index_of, labels_of, lagged_labels
from jlingam.base.status import is_traced
from jlingam.data.background import stated_frequencies, without_background
from jlingam.data.checks import Collinear, check_finite, standardized_columns
from jlingam.data.door import check_fields, may_have_gaps, population
from jlingam.data.fields import Past
from jlingam.data.recordings import Recording, by_unit, recordings, usable_rows
from jlingam.data.refitting import opened
from jlingam.data.several import row_weights, within
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.precision import as_float
from jlingam.stats.regression.least_squares import compress

_SPARE_STEPS = 8
_KEEP_THE_STEPS = "Pass missing=True, or split the series there and pass the list of stretches."


class Layout(NamedTuple):
    """How to read tables: the arguments of `discover_series` and `discover_groups`."""

    lags: int = 0
    group: Variable | None = None
    missing: bool = False
    weights: Any = None
    periods: Any = ()
    drivers: Any = ()
    adapt: bool = False  # whether to look for cycles, a trend and factors


def prepare_series(X: Any, method: str, layout: Layout) -> Table:
    """Check one recording (steps, m) or several, and make a table with a past."""

    def door(X: Any) -> Table:
        found, names = recordings(X, layout.group)
        kept = list(itertools.chain(*by_unit(found, layout.lags, 1).values()))
        return series_table(kept, names, method, for_rows(layout, X, kept))

    check_lags(layout.lags)
    table = opened(X, door, layout.weights)
    check_fields(table, method, lags=layout.lags, gaps=layout.missing)
    return table


def check_lags(lags: int) -> None:
    """Require at least one, and not absurdly many."""
    check_count("lags", lags, most=MOST_VARIABLES // 2)


def for_rows(layout: Layout, X: Any, kept: Sequence[Recording]) -> Layout:
    """Lay the weights of ``X`` end to end, and say whether the ``kept`` recordings have gaps."""
    missing = layout.missing and may_have_gaps(*(own.values for own in kept))
    return layout._replace(weights=row_weights(layout.weights, X), missing=missing)


def fewest_steps(m: int, lags: int) -> int:
    """Count the steps with a whole past that a series of m variables needs."""
    return m + 2 * lags + _SPARE_STEPS


def series_table(kept: Sequence[Recording], names: Names, method: str, layout: Layout) -> Table:
    """Make one table of recordings that share their strengths. The ``layout`` is `for_rows`."""
    lags, m = int(layout.lags), kept[0].values.shape[1]
    _check_recordings(kept, names, method, layout)
    counts = np.array([len(own.places) - lags for own in kept])
    joined = (jnp if is_traced(kept) else np).concatenate([own.values for own in kept])
    recording = np.repeat(np.arange(len(counts)), counts)
    now = np.arange(counts.sum()) + lags * (recording + 1)
    rows = joined[now[:, None] - np.arange(lags + 1)].reshape(len(now), -1)
    origin = np.concatenate([own.places for own in kept])[now]
    weights = None if layout.weights is None else layout.weights[origin]
    is_driver = driver_mask(layout.drivers, names, m)
    labels, noisy = lagged_labels(labels_of(names, m), lags), np.tile(~is_driver, lags + 1)
    try:
        table = population(rows, labels, weights, layout.missing, _KEEP_THE_STEPS, noisy=noisy)
    except Collinear as error:
        raise Collinear(f"{error} If it only drives the others, name it in drivers.") from None
    n, padding = table.n, np.arange(len(table.values)) % len(now)
    time = now - (np.bincount(recording, now) / counts)[recording]
    drivers = jax.device_put(is_driver) if is_driver.any() else None
    table = dataclasses.replace(table._anonymous, past=Past(as_float(time[padding]), lags, drivers))
    if len(counts) > 1:
        table = _about_own_levels(table, recording[padding], len(counts))
    stated = stated_frequencies(layout.periods, len(now))
    table = without_background(table, kept, stated, is_driver, layout.adapt)
    return dataclasses.replace(table, n=n, rows=len(now), names=names, origin=origin)


def driver_mask(drivers: Any, names: Names, m: int) -> np.ndarray:
    """Mark the ``drivers`` (m,), which may be one name, several, or marks already."""
    if getattr(drivers, "dtype", None) == np.bool_ and drivers.shape == (m,):
        return np.asarray(drivers)
    listed = [drivers] if isinstance(drivers, str) or not np.ndim(drivers) else list(drivers)
    is_driver = np.isin(np.arange(m), [index_of(variable, names, m) for variable in listed])
    if is_driver.all():
        raise ValueError("drivers names every variable, so nothing is left for them to drive.")
    return is_driver


def _check_recordings(kept: Sequence[Recording], names: Names, method: str, layout: Layout) -> None:
    lags, m = layout.lags, kept[0].values.shape[1]
    if not is_traced(kept):
        for own in kept:
            with within("recording", own.label, len(kept)):
                unread = np.isnan(own.values) & layout.missing
                check_finite(np.where(unread, 0, own.values), names, _KEEP_THE_STEPS)
    if (count := usable_rows(kept, lags)) < (needed := fewest_steps(m, lags)):
        raise ValueError(
            f"The series is too short for lags={lags}: {count} rows have so long a past, "
            f"and with {m} variables {method} needs {needed}. Use fewer lags or more rows."
        )
    check_count("The number of variables times lags", m * lags, most=MOST_VARIABLES)
    check_count("The number of cells times lags", m * lags * count, most=MOST_CELLS)
    if not is_traced(kept) and not layout.missing:  # so that a constant is named once
        standardized_columns(np.concatenate([own.values for own in kept]), names)


@compiled("count")
def _about_own_levels(table: Table, recording: Array, count: int) -> Table:
    """Centre each of ``count`` recordings, if that predicts some variable enough better.

    Doing so always would bias the lagged effects of short recordings (Nickell 1981).
    """
    shares, m = table.shares, table.variables
    totals = jax.ops.segment_sum(table.values * shares[:, None], recording, count)
    levels = totals / jax.ops.segment_sum(shares + 1e-30, recording, count)[:, None]
    own = dataclasses.replace(table, values=table.values - levels[recording])

    def unpredicted(values: Array) -> Array:
        rows = compress(values[:, ::-1], shares)
        return jnp.sum(rows[values.shape[1] - m :, -m:] ** 2, axis=0) + 1e-20

    gains = table.n * jnp.log(unpredicted(table.values) / unpredicted(own.values))[::-1]
    gain = jnp.max(gains if table.drivers is None else jnp.where(table.drivers, 0, gains))
    own = own.reweighted(shares, table.n)
    # A column that only tells the recordings apart would be left with nothing.
    pays = (gain > (count + 1) * jnp.log(table.n)) & (own.scale > 1e-5 * table.scale).all()
    return select(pays, own, dataclasses.replace(table, weights=shares))
