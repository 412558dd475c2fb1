"""A fit's residuals row by row: for the caller, and for a picture."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.reading import reading_of
from jlingam.base.status import blank_if_invalid, muted, report, worst
from jlingam.base.tables import Data, Tables
from jlingam.data.checks import as_floats
from jlingam.data.sample import Sample
from jlingam.data.several import by_caller_row, like_each
from jlingam.data.table import Table
from jlingam.data.timeline import as_panel
from jlingam.discovery.reread import Takes, group_column, read_as_fitted
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.queries import category_columns
from jlingam.inference.checks.misfit import fitted_equations, trim_outliers
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision


@with_enough_precision
def residuals(X: Data, fit: Fit, *, weights: Tables | None = None) -> Tables:
    """Return x - B x, what each variable's parents leave of it, in its units and with mean zero.

    The result has the shape, kind and labels of ``X``; any dates or group labels stay. A cell is
    NaN if it or a parent is missing, and so are the first steps of a recording. A series also loses
    its cycles, trend and factors. For experiments the equations are the undisturbed ones, so a
    target's residual shows what was done to it.

    Args:
        X: whatever the fit was given, or other rows of that kind.
        fit: of any kind.
        weights: of the rows, for the means.

    Example:
        >>> import jlingam as jl
        >>> X = np.array([[0, 1], [1, 1], [2, 3], [3, 7]])
        >>> residuals(X, jl.Fit.from_adjacency([[0, 0], [2, 0]]))[:, 1].round(3).tolist()
        [1.0, -1.0, -1.0, 1.0]
    """
    takes = Takes.ANYTHING & ~Takes.CATEGORIES
    with muted():
        data, _ = read_as_fitted(X, fit, "residuals", takes, weights=weights, needs_rows=True)
    noises, status = _residuals(data.table, fit.effects, fit.status)
    report(status, "residuals")
    X = X.rows if isinstance(X, Sample) else X
    group = group_column(X, fit)
    group = as_panel(X, group)[1] if fit.lags else group
    return like_each(X, by_caller_row(noises, data, X, np.nan), data.names, group)


@compiled()
def _residuals(table: Table, strengths: Array, status: Array) -> tuple[Array, Array]:
    def of_population(table: Table, effects: Array) -> Array:
        m, c = effects.shape
        contrasts = jnp.eye(m, c) - table.in_standard_units(effects)
        noises = table.values @ contrasts.T * table.scale[None, :m]
        if experiments := table.experiments:  # centre each variable where it was not disturbed
            weights = table.shares[:, None] * experiments.base[experiments.source]
            noises -= jnp.average(noises, 0, weights, keepdims=True)
        if table.gaps:
            noises = jnp.where(~table.gaps.seen @ (contrasts.T != 0), jnp.nan, noises)
        return noises

    status = worst(table.status, status)
    noises = table.each(of_population, strengths).reshape(len(table.values), -1)
    return blank_if_invalid(noises, status), status


class ResidualRows(NamedTuple):
    """What a plot of residuals draws. Each array is (m, n)."""

    fitted: np.ndarray
    residuals: np.ndarray
    ordinary: np.ndarray  # the rows with no outlying cell
    usable: np.ndarray  # those that have the variable and its parents


@with_enough_precision
def residual_rows(X: Data, fit: Fit) -> ResidualRows:
    """Return the fitted values and the residuals of concrete data, without the outliers' pull.

    They are in the data's units; or with groups, gaps or experiments, in a residual's deviations.
    """
    takes = Takes.ANYTHING if category_columns(fit) else Takes.ANYTHING & ~Takes.CATEGORIES
    data, fit = read_as_fitted(X, fit, "residuals", takes, keep_outliers=True)
    table = data.table
    effects = mean_effects(fit)
    adapted = fit.adapted or no_adaptation(*effects.shape)
    real = np.asarray(table.real)
    fitted, residuals, ordinary, usable = (
        np.asarray(part)[:, real] for part in _padded_rows(table, effects, fit.order, adapted)
    )
    if table.is_plain and not fit.categories:
        fitted = fitted + as_floats(X, data.names)[ordinary[0]].mean(axis=0)[:, None]
    return ResidualRows(fitted, residuals, ordinary, usable)


@compiled()
def _padded_rows(
    table: Table, effects: Array, order: Array, adapted: Adaptation
) -> tuple[Array, Array, Array, Array]:
    """Return the arrays of `ResidualRows` (m, r), with the fitted values centred."""
    kept = trim_outliers(table, order, adapted, reading_of(table, adapted)).table
    fits = fitted_equations(kept, effects if table.groups else kept.in_standard_units(effects))
    weights = fits.shares.reshape(-1, len(kept.values))
    if table.groups or table.gaps or table.experiments:
        unit = jnp.sum(fits.residuals**2 * weights, axis=1, keepdims=True) ** -0.5
    else:
        unit = kept.scale[: table.variables, None]
    ordinary = jnp.broadcast_to(kept.shares[None] > 0, fits.values.shape)
    return fits.fitted * unit, fits.residuals * unit, ordinary, (weights > 0) | ~ordinary
