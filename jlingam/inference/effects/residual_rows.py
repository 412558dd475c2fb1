"""Fitted values and residuals, as a picture draws them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.preprocessing import preprocessing_of
from jlingam.base.tables import Tables
from jlingam.data.checks import as_floats
from jlingam.data.files import as_fitted
from jlingam.data.several import parts_of
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.queries import category_columns
from jlingam.inference.checks.misfit import fitted_equations, trim_outliers
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision


class ResidualRows(NamedTuple):
    """What a plot of residuals draws. Each array is (m, n)."""

    fitted: np.ndarray
    residuals: np.ndarray
    ordinary: np.ndarray  # the rows with no outlying cell
    usable: np.ndarray  # those that have the variable and its parents


@with_enough_precision
def residual_rows(X: Tables, fit: Fit) -> ResidualRows:
    """Return the fitted values and the residuals of concrete data, without the outliers' pull.

    They are in the data's units; or with groups, gaps or experiments, in a residual's deviations.
    """
    takes = Takes.ANYTHING if category_columns(fit) else Takes.ANYTHING & ~Takes.CATEGORIES
    X = as_fitted(X, fit.names, fit.group)
    data, fit = read_as_fitted(X, fit, "residuals", takes, keep_outliers=True)
    table = data.table
    effects = mean_effects(fit)
    adapted = fit.adapted or no_adaptation(*effects.shape)
    real = np.asarray(table.real)
    padded = _padded_rows(table, effects, fit.order, adapted, bool(fit.experiments and fit.loops))
    fitted, residuals, ordinary, usable = (np.asarray(part)[:, real] for part in padded)
    if table.is_plain and not fit.categories:
        (only_table,) = parts_of(X).values()
        fitted = fitted + as_floats(only_table, data.names)[ordinary[0]].mean(axis=0)[:, None]
    return ResidualRows(fitted, residuals, ordinary, usable)


@compiled("may_loop")
def _padded_rows(
    table: Table, effects: Array, order: Array, adapted: Adaptation, may_loop: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the arrays of `ResidualRows` (m, r), with the fitted values centred."""
    kept = trim_outliers(table, order, adapted, preprocessing_of(table, adapted)).table
    slopes = effects if table.groups else kept.in_standard_units(effects)
    fits = fitted_equations(kept, slopes, may_loop)
    weights = fits.weights.reshape(-1, len(kept.values))
    if table.groups or table.gaps or table.experiments:
        unit = jnp.sum(fits.residuals**2 * weights, axis=1, keepdims=True) ** -0.5
    else:
        unit = kept.scale[: table.variables, None]
    ordinary = jnp.broadcast_to(kept.row_weights[None] > 0, fits.values.shape)
    return fits.fitted * unit, fits.residuals * unit, ordinary, (weights > 0) | ~ordinary
