"""Reading a time series: each step becomes a row, which holds its past too."""

import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_CELLS, MOST_VARIABLES, check_count
from jlingam.base.labels import Names, Variable, index_of, labels_of, lagged_labels
from jlingam.base.spec import Spec
from jlingam.base.status import concrete_only
from jlingam.base.tables import Tables
from jlingam.data.arrays import may_have_gaps
from jlingam.data.background import stated_frequencies, without_background
from jlingam.data.checks import Collinear, standardized_columns
from jlingam.data.dataset import Dataset
from jlingam.data.fields import Past
from jlingam.data.kinds import with_levels
from jlingam.data.population import check_cells, check_codes, population_table
from jlingam.data.recordings import Recording, by_unit, recordings, usable_rows
from jlingam.data.several import joined_weights, naming_table
from jlingam.data.table import Table
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, namespace
from jlingam.runtime.workarounds import sum_by
from jlingam.stats.regression.least_squares import compress

_SPARE_STEPS = 8
_KEEP_THE_STEPS = "Pass missing=True, or split the series there and pass the list of stretches."


def read_series(X: Tables, spec: Spec, method: str, weights: Tables | None) -> Dataset:
    """Read one recording (steps, m), or several of one system. See `read`."""
    stretches, names = recordings(X, spec.group)
    kept = list(itertools.chain(*by_unit(stretches, spec.lags, 1).values()))
    has_gaps = spec.missing and may_have_gaps(*(stretch.values for stretch in kept))
    data = series_dataset(kept, names, spec, method, joined_weights(weights, X), has_gaps)
    return with_levels(data, rows_with_past(kept, spec.lags))


def rows_with_past(stretches: Sequence[Recording], lags: int) -> Numbers:
    """Return each step that has a whole past, with that past beside it: (steps, (lags + 1) m)."""
    xp = namespace(stretches)
    values = [stretch.values for stretch in stretches]
    at_lags = [xp.concatenate([v[lags - k : len(v) - k] for v in values]) for k in range(lags + 1)]
    return xp.concatenate(at_lags, axis=1)


def series_dataset(
    stretches: Sequence[Recording],
    names: Names,
    spec: Spec,
    method: str,
    all_weights: Numbers | None,
    has_gaps: bool,
) -> Dataset:
    """Make one table (steps, (lags + 1) m) of ``stretches`` that share their strengths.

    ``all_weights`` has a value for each of the caller's rows, in these stretches or not.
    """
    lags, m = spec.lags, stretches[0].values.shape[1]
    _check_stretches(stretches, names, has_gaps)
    _check_length(usable_rows(stretches, lags), m, lags, method)
    joined = namespace(stretches).concatenate([stretch.values for stretch in stretches])
    if not has_gaps:
        _refuse_constants(joined, names)
    is_driver = _driver_mask(spec.drivers, names, m)
    joined = check_codes(joined, names, ignored=is_driver[None])

    # The first steps of each stretch have no whole past, so they serve only as the past of others.
    counts = np.array([len(stretch.places) - lags for stretch in stretches])
    stretch_of_row = np.repeat(np.arange(len(counts)), counts)
    now = np.arange(counts.sum()) + lags * (stretch_of_row + 1)
    origin = np.concatenate([stretch.places for stretch in stretches])[now]

    try:
        table = population_table(
            rows_with_past(stretches, lags),
            lagged_labels(labels_of(names, m), lags),
            None if all_weights is None else all_weights[origin],
            has_gaps,
            _KEEP_THE_STEPS,
            noisy=np.tile(~is_driver, lags + 1),
        )
    except Collinear as error:
        raise Collinear(f"{error} If it only drives the others, name it in drivers.") from None

    n, with_padding = table.n, np.arange(len(table.values)) % len(now)
    time = now - (np.bincount(stretch_of_row, now) / counts)[stretch_of_row]
    drivers = jax.device_put(is_driver) if is_driver.any() else None
    table = dataclasses.replace(table, past=Past(as_float(time[with_padding]), lags, drivers))
    if len(counts) > 1:
        table = _centre_recordings(table, stretch_of_row[with_padding], len(counts))
    stated = stated_frequencies(spec.periods, len(now))
    table, removed = without_background(table, stretches, stated, is_driver, spec.finds_background)

    spec = dataclasses.replace(spec, drivers=tuple(np.flatnonzero(is_driver).tolist()))
    table = dataclasses.replace(table, n=n, rows=len(now))
    return Dataset(table, spec, names, origin=origin, removed=removed)


def fewest_steps(m: int, lags: int) -> int:
    """Count the steps with a whole past that a series of m variables needs."""
    return m + 2 * lags + _SPARE_STEPS


def checked_periods(periods: float | Iterable[float]) -> tuple[float, ...]:
    """Accept the option ``periods``: one, or several."""
    try:
        listed = np.ravel(np.array(periods, object)).tolist()
    except jax.errors.TracerArrayConversionError:
        listed = [None]
    if not all(
        isinstance(period, numbers.Real) and 2 <= float(period) < np.inf for period in listed
    ):
        raise ValueError(f"periods must be concrete numbers of steps, from 2, not {periods!r}.")
    return tuple(map(float, listed))


def checked_drivers(drivers: Variable | Iterable[Variable]) -> tuple[Variable, ...]:
    """Accept the option ``drivers``: one variable, several, or a mask (m,)."""
    if isinstance(drivers, np.ndarray | Array):
        return tuple(np.ravel(drivers).tolist())
    if isinstance(drivers, str) or not isinstance(drivers, Iterable):
        return (drivers,)
    return tuple(drivers)


def _driver_mask(drivers: Sequence[Variable], names: Names, m: int) -> np.ndarray:
    if drivers and all(isinstance(mark, bool) for mark in drivers):
        if len(drivers) != m:
            raise ValueError(f"A mask of drivers must have {m} entries, not {len(drivers)}.")
        is_driver = np.array(drivers)
    else:
        is_driver = np.isin(np.arange(m), [index_of(variable, names, m) for variable in drivers])
    if is_driver.all():
        raise ValueError("drivers names every variable, so nothing is left for them to drive.")
    return is_driver


def _check_stretches(stretches: Sequence[Recording], names: Names, has_gaps: bool) -> None:
    for stretch in stretches:
        with naming_table("recording", stretch.label, len(stretches)):
            check_cells(stretch.values, names, has_gaps, _KEEP_THE_STEPS)


def _check_length(rows: int, m: int, lags: int, method: str) -> None:
    if rows < (needed := fewest_steps(m, lags)):
        raise ValueError(
            f"The series is too short for lags={lags}: {rows} rows have so long a past, "
            f"and with {m} variables {method} needs {needed}. Use fewer lags or more rows."
        )
    check_count("The number of variables times lags", m * lags, most=MOST_VARIABLES)
    check_count("The number of cells times lags", m * lags * rows, most=MOST_CELLS)


@concrete_only
def _refuse_constants(values: Numbers, names: Names) -> None:
    """Name a constant column once, before it has a copy for each lag."""
    standardized_columns(np.asarray(values), names)


@compiled("count")
def _centre_recordings(table: Table, recording: Array, count: int) -> Table:
    """Centre each of ``count`` recordings on its own means, if the BIC of some variable gains.

    Doing so always would bias the lagged effects of short recordings (Nickell 1981).
    """
    weights, m = table.row_weights, table.variables
    totals = sum_by(table.values * weights[:, None], recording, count)
    means = totals / sum_by(weights + 1e-30, recording, count)[:, None]
    centred = dataclasses.replace(table, values=table.values - means[recording])

    def variance_given_past(values: Array) -> Array:
        rows = compress(values[:, ::-1], weights)
        return (jnp.sum(rows[values.shape[1] - m :, -m:] ** 2, axis=0) + 1e-20)[::-1]

    gains = table.n * jnp.log(
        variance_given_past(table.values) / variance_given_past(centred.values)
    )
    gain = jnp.max(gains if table.drivers is None else jnp.where(table.drivers, 0, gains))
    centred = centred.reweighted(weights, table.n)
    # A column that only tells the recordings apart would be left with nothing.
    still_varies = (centred.scale > 1e-5 * table.scale).all()
    pays = (gain > (count + 1) * jnp.log(table.n)) & still_varies
    return select(pays, centred, dataclasses.replace(table, weights=weights))
