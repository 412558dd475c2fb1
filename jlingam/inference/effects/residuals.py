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
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit
from jlingam.inference.effects.fitted import cells_in, equations_of, is_linear
from jlingam.inference.effects.forward import residual_cells
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision


@with_enough_precision
def residuals(X: Data, fit: Fit, *, weights: Tables | None = None) -> Tables:
    """Return what each variable's parents leave of it, in its units and with mean zero.

    That is the value less the mean that its equation gives, so x - B x in a linear model. A
    variable on a log scale has its residual on that scale, in the units of a typical value. The
    levels of a yes/no category count as 0 and 1. With more levels, the residual is 1 less the
    probability of the level seen, and is not centred.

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
    with muted():
        data, _ = read_as_fitted(
            X, fit, "residuals", Takes.ANYTHING, weights=weights, needs_rows=True
        )
    equations = equations_of(fit)
    noises, status = _residuals(data.table, equations, fit.status, is_linear(fit))
    report_status(status, "residuals")
    X = X.rows if isinstance(X, Sample) else X
    group = group_column(X, fit)
    group = as_panel(X, group)[1] if fit.lags else group
    return like_each(X, by_caller_row(noises, data, X, np.nan), data.names, group)


@compiled("are_linear")
def _residuals(
    table: Table, equations: StructuralEquations, status: Array, are_linear: bool
) -> tuple[Array, Array]:
    def of_population(table: Table, equations: StructuralEquations) -> Array:
        m, cells = table.variables, cells_in(table, equations)
        noises = (residual_cells(equations, cells, are_linear) * equations.units[:, None])[:m].T
        weights = jnp.broadcast_to(table.row_weights[:, None], noises.shape)
        if experiments := table.experiments:  # centre each variable where it was not disturbed
            is_usual = ~experiments.stated if table.is_screen else experiments.base
            weights *= is_usual[experiments.source]
        noises -= jnp.average(noises, 0, weights, keepdims=True) * (equations.widths[None, :m] == 1)
        if table.gaps:
            is_read = (equations.edges | jnp.eye(len(cells), dtype=bool))[:m]
            noises = jnp.where(~table.gaps.seen @ is_read.T, jnp.nan, noises)
        return noises

    status = worst(table.status, status)
    noises = table.each(of_population, equations).reshape(len(table.values), -1)
    return blank_if_invalid(noises, status), status
