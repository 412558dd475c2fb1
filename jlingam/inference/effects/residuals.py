"""A fit's residuals, laid out as the caller's table."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.status import blank_if_invalid, muted, report_status, worst
from jlingam.base.tables import Data, Tables
from jlingam.data.sample import Sample
from jlingam.data.several import by_caller_row, like_each
from jlingam.data.table import Table
from jlingam.data.timeline import as_panel
from jlingam.discovery.reread import Takes, group_column, read_as_fitted
from jlingam.graphs.fit import Fit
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
    report_status(status, "residuals")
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
            weights = table.row_weights[:, None] * experiments.base[experiments.source]
            noises -= jnp.average(noises, 0, weights, keepdims=True)
        if table.gaps:
            noises = jnp.where(~table.gaps.seen @ (contrasts.T != 0), jnp.nan, noises)
        return noises

    status = worst(table.status, status)
    noises = table.each(of_population, strengths).reshape(len(table.values), -1)
    return blank_if_invalid(noises, status), status
