"""The one door for a caller's data: checks, column names, centring and scaling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Names, by_index, column_names
from jlingam.base.status import Status, is_traced, status_if, worst
from jlingam.data.categories import coded
from jlingam.data.checks import (
    USE_DISCOVER,
    Data,
    as_floats,
    check_collinearity,
    check_finite,
    check_shape,
    standardized_columns,
    warn_if_discrete,
)
from jlingam.data.incomplete import incomplete_table, traced_incomplete_table
from jlingam.data.kinds import with_levels
from jlingam.data.refitting import is_resampled, opened
from jlingam.data.table import Table, padded
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.stats.scaling import centred, root_mean_square
from jlingam.stats.weights import absent_rows, matched_rows, sample_of

KEEP_THE_ROWS = "Drop or fill those rows, or use them with discover(X, missing=True)."


def prepare(
    X: Data,
    method: str,
    *,
    tall: bool = True,
    weighted: bool = True,
    continuous: bool = True,
    missing: bool = False,
    own_rows: bool = False,
    weights: ArrayLike | None = None,
    remedy: str = KEEP_THE_ROWS,
    categorical: Any = None,
    counts: bool = False,
) -> Table:
    """Check and standardise ``X`` (n, m) for ``method``, which needs n > m + 1 if ``tall``.

    Concrete data are padded to one of a few lengths, unless the method cannot read weights and so
    is not ``weighted``. A method that assumes ``continuous`` columns warns of others. One that
    allows ``missing`` cells may get a table with gaps, and others refuse them with this ``remedy``.
    The caller's ``weights`` are (n,). A resample comes as weights on its whole table, unless the
    method needs its ``own_rows``. A method that takes categories passes on its ``categorical``, and
    may ask to look for ``counts``.
    """
    takes_a_table = weighted and not own_rows
    if weights is not None and is_resampled(X, whole=True) and not takes_a_table:
        raise ValueError(f"{method} cannot be resampled with weights. Leave them out.")

    def door(X: Data) -> Table:
        (numbers,), categories = coded([X], categorical)
        names = column_names(numbers) or (column_names(X) if is_traced(numbers) else None)
        rows = values = jnp.asarray(numbers) if is_traced(numbers) else as_floats(numbers, names)
        check_shape(values.shape, method, tall)
        own, origin = by_index(weights, X, "weights"), None
        if own is not None:
            sample_of(own, len(values), values.shape[1] + 2 if tall else 4)
            values, own, origin = counted_rows(values, own, names, missing, remedy)
        has_gaps = missing and may_have_gaps(values)
        table = population(values, names, own, has_gaps, remedy, weighted=weighted)
        if continuous and not (has_gaps or categories or is_traced(values)):
            warn_if_discrete(np.asarray(values), names)
        return with_levels(dataclasses.replace(table, origin=origin), rows, categories, counts)

    table = opened(X, door, weights) if takes_a_table else door(X)
    check_fields(table, method, gaps=missing)
    if categorical is None and not counts and table.levels:
        if table.categories and table.categories.columns:
            raise ValueError(f"{method} takes no categories. {USE_DISCOVER}")
        table = dataclasses.replace(table, levels=None, categories=None)
    if shape := shape_of(table):
        check_shape(shape, method, tall)
    return table


def may_have_gaps(*tables: Any) -> bool:
    """Tell whether any of the ``tables`` holds NaN, or is not known yet."""
    return is_traced(tables) or any(np.isnan(values).any() for values in tables)


def population(
    values: Any,
    names: Names,
    weights: ArrayLike | None,
    has_gaps: bool,
    remedy: str,
    *,
    weighted: bool = True,
    noisy: Any = None,
) -> Table:
    """Make the table of ``values`` (n, m). For a series, mark the ``noisy`` columns (m,)."""
    if not has_gaps:
        table = complete_table(values, names, remedy, weighted=weighted, noisy=noisy)
    elif is_traced(values):
        table = traced_incomplete_table(jnp.asarray(values, float), names)
    else:
        table = incomplete_table(np.asarray(values), names, noisy)
    return table if weights is None else _with_weights(table, weights)


def counted_rows(
    values: Any, weights: Any, names: Names, missing: bool, remedy: str
) -> tuple[Any, Any, np.ndarray]:
    """Drop the rows of weight zero; if it is not yet known which they are, make them harmless.

    Also returns the places of those that are left.
    """
    if is_traced(absent := absent_rows(weights)):
        weights, values = matched_rows(weights, unscaled(values))
        return values, weights, np.arange(len(values))
    if not is_traced(values):  # now, while the rows have their own numbers
        unread = absent[:, None] | (np.isnan(values) & missing)
        check_finite(np.where(unread, 0, values), names, remedy)
    weights = weights if is_traced(weights) else np.asarray(weights, float)
    return values[~absent], weights[~absent], np.flatnonzero(~absent)


def _with_weights(table: Table, weights: ArrayLike) -> Table:
    length, m = table.values.shape
    # The estimators choose their method by the shape, so the weights must not make a table wide.
    shares, n = sample_of(weights, table.rows, m + 2 if table.is_tall else 4)
    xp = jnp if is_traced(shares) else np
    shares = as_float(xp.pad(shares, (0, length - table.rows)))
    weighted = table._anonymous.weighted(shares, n)
    return dataclasses.replace(weighted, n=n, rows=table.rows, names=table.names)


def complete_table(
    values: np.ndarray | Array,
    names: Names,
    remedy: str,
    *,
    weighted: bool = True,
    noisy: Any = None,
) -> Table:
    """Make the table of ``values`` (n, m). A missing cell is an error, with this ``remedy``."""
    n, m = values.shape
    if is_traced(values):
        return dataclasses.replace(solved(_traced_table, None, values), n=n, rows=n, names=names)
    check_finite(np.asarray(values), names, remedy)
    unit, scale = standardized_columns(np.asarray(values), names)
    check_collinearity(unit, names, noisy)
    rows, weights = padded(unit, padded_length(n, m)) if weighted else (as_float(unit), None)
    return Table(rows, weights, n, n, as_float(scale), jax.device_put(np.int32(0)), names)


def check_fields(
    table: Table,
    method: str,
    *,
    lags: int = 0,
    groups: bool = False,
    gaps: bool = False,
    experiments: bool = False,
) -> None:
    """Refuse a table that another function has read with other fields than these."""
    own = table.past.lags if table.past else 0, bool(table.groups), bool(table.experiments)
    if own != (lags, groups, experiments) or (table.gaps and not gaps):
        raise ValueError(
            f"{method} cannot take this table, which was read as another kind: with other lags, "
            "groups, experiments or missing cells."
        )


def shape_of(X: Data) -> tuple[int, ...]:
    """Return the shape of ``X`` before any check, or () for a resample, whose table has passed."""
    if isinstance(X, Table):
        return () if X.drawn else (X.rows, X.values.shape[1])
    return () if is_resampled(X, whole=False) else np.shape(X)


def unscaled(X: Data) -> Array:
    """Return ``X`` as a JAX array, less any offset that would swamp a column's digits."""
    if is_traced(X):
        return jnp.asarray(X, dtype=float)
    host = as_floats(X, column_names(X))
    seen = np.ma.masked_invalid(host, copy=False) if not np.isfinite(host).all() else host
    mean = seen.mean(axis=0)
    return as_float(host - np.ma.where(abs(mean) > 1e3 * seen.std(axis=0), mean, 0).filled(0))


@compiled()
def _traced_table(values: Array) -> Table:
    deviations = centred(values, ndim=2)
    scale = root_mean_square(deviations)
    status = worst(
        status_if((scale == 0).any(), Status.SINGULAR),
        status_if(~jnp.isfinite(scale).all(), Status.NOT_FINITE),
    )
    usable = jnp.isfinite(scale) & (scale > 0)
    scale = jnp.where(usable, scale, 1)
    unit = jnp.where(usable[None, :], deviations / scale[None, :], 0)
    return Table(unit, None, len(values), len(values), scale, status)
