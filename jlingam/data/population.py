"""One population's rows as a standardised table: checked, or if traced given a status."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names
from jlingam.base.status import Status, concrete_only, is_traced, status_if, worst
from jlingam.data.arrays import without_offsets
from jlingam.data.checks import check_collinearity, check_finite, standardized_columns
from jlingam.data.codes import code_cells, refuse_codes
from jlingam.data.incomplete import incomplete_table, traced_incomplete_table
from jlingam.data.table import Table, centre_at, padded
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats.scaling import centre_columns, root_mean_square
from jlingam.stats.weights import align_with_weights, normalise_weights, zero_weight_rows


def population_table(
    values: Numbers,
    names: Names,
    weights: Numbers | None = None,
    has_gaps: bool = False,
    if_missing: str = "",
    *,
    pad: bool = True,
    noisy: np.ndarray | None = None,
) -> Table:
    """Return the table of ``values`` (n, m), with each column at mean 0 and variance 1.

    Args:
        values: in the caller's units.
        names: for messages.
        weights: (n,), how much each row counts.
        has_gaps: whether NaN stands for a missing cell. If not, it is an error.
        if_missing: the remedy that such an error offers.
        pad: whether to add rows of weight zero to concrete data; see `padded_length`.
        noisy: (m,), for a time series, the columns that must not be collinear.
    """
    n, m = values.shape
    if is_traced(values):
        table = solved(traced_incomplete_table if has_gaps else _traced_table, None, values)
    elif has_gaps:
        table = incomplete_table(np.asarray(values), names, noisy)
    else:
        check_finite(np.asarray(values), names, if_missing)
        unit, scale = standardized_columns(np.asarray(values), names)
        check_collinearity(unit, names, noisy)
        rows, equal_weights = padded(unit, padded_length(n, m)) if pad else (as_float(unit), None)
        status, centre = jax.device_put(np.int32(0)), centre_at(np.asarray(values).mean(axis=0))
        table = Table(rows, equal_weights, n, n, as_float(scale), status, centre=centre)
    table = dataclasses.replace(table, n=n, rows=n)  # as Python's numbers, even under a transform
    return table if weights is None else _with_weights(table, weights)


def check_codes(values: Numbers, names: Names, ignored: Numbers | None = None) -> Numbers:
    """Return ``values`` (n, m), unless a cell that is not ``ignored`` holds a code for missing.

    That is an error. In traced data the cell becomes infinity, which sets the status.
    """
    xp = namespace(values, ignored)
    judged = values if ignored is None else xp.where(ignored, np.nan, values)
    cells = code_cells(judged)
    refuse_codes(judged, cells, names)
    return jnp.where(cells, np.inf, values) if is_traced(values) else values


def rows_with_weight(
    values: Numbers, weights: Numbers, names: Names, missing: bool, if_missing: str
) -> tuple[Numbers, Numbers, np.ndarray]:
    """Return the rows whose weight is not zero, their weights, and their places among all.

    If the weights are traced, all rows stay, and those of weight zero become harmless copies.
    """
    absent = zero_weight_rows(weights)
    if is_traced(absent):
        _, harmless = align_with_weights(weights, without_offsets(values))
        return jnp.asarray(harmless), weights, np.arange(len(values))
    # Now, while the rows still have the caller's numbers.
    check_cells(values, names, missing, if_missing, ignored_rows=np.asarray(absent))
    return values[~absent], weights[~absent], np.flatnonzero(~absent)


@concrete_only
def check_cells(
    values: Numbers,
    names: Names,
    missing: bool = False,
    if_missing: str = "",
    ignored_rows: np.ndarray | None = None,
) -> None:
    """Refuse infinity in ``values`` (n, m), and NaN unless cells may be ``missing``."""
    ignored = np.isnan(values) & missing
    if ignored_rows is not None:
        ignored |= ignored_rows[:, None]
    check_finite(np.where(ignored, 0, values), names, if_missing)


def _with_weights(table: Table, weights: Numbers) -> Table:
    (length, m), rows = table.values.shape, int(table.rows)
    # The estimators choose their method by the shape, so the weights must not make a table wide.
    normalised, n = normalise_weights(weights, rows, m + 2 if table.is_tall else 4)
    with_padding = as_float(namespace(normalised).pad(normalised, (0, length - rows)))
    return dataclasses.replace(table.weighted(with_padding, n), n=n, rows=rows)


@compiled()
def _traced_table(values: Array) -> Table:
    deviations = centre_columns(values, ndim=2)
    scale = root_mean_square(deviations)
    status = worst(
        status_if((scale == 0).any(), Status.SINGULAR),
        status_if(~jnp.isfinite(scale).all(), Status.NOT_FINITE),
    )
    usable = jnp.isfinite(scale) & (scale > 0)
    scale = jnp.where(usable, scale, 1)
    unit = jnp.where(usable[None, :], deviations / scale[None, :], 0)
    centre = centre_at(values[0] - deviations[0])
    return Table(unit, None, len(values), len(values), scale, status, centre=centre)
