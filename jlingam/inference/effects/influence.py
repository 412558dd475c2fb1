"""How far an edge's strength rests on single rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.labels import Variable
from jlingam.base.status import Status, concrete_only, report_status, status_if, worst
from jlingam.base.tables import Tables
from jlingam.data.dataset import Readable
from jlingam.data.several import by_caller_row
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.fit import Fit, as_graph, label_at
from jlingam.graphs.graph import Graph
from jlingam.inference.checks.wald import with_current_contrast
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.lapack import solve
from jlingam.runtime.staging import unless_zero
from jlingam.search.strengths import ica_strengths
from jlingam.stats.regression.least_squares import (
    compress,
    least_squares,
    on_subset,
    scatter_subset,
    subset_indices,
    white_predictors,
)

_FEW = 5
_ROWS_FOR_EACH = 50  # in a smaller table, fewer rows count as a few


@with_enough_precision
def influence(
    X: Tables, fit: Fit, cause: Variable, effect: Variable, *, weights: Tables | None = None
) -> Array:
    """Return how the strength of ``cause -> effect`` moves if each row is left out: (n,).

    It comes from one gradient in the rows' weights, with the order and the edges held fixed. For
    strengths from regression on complete rows, a correction for leverage makes it exact. For ICA or
    missing cells it is of first order, and errs most in the most extreme rows. A row that the fit
    set aside has none. In a series a step's equation is left out, but its values stay as the past
    of later ones; the steps of several recordings are laid end to end.

    Args:
        X: (n, m), which ``fit`` was estimated from.
        fit: a DAG, or the fit of a series. In a fit of `discover` with hidden causes or loops,
            it is of the regression of an ``effect`` that those do not confound with its parents.
        cause: a name or an index; for a series, also an earlier value such as ``"a[t-1]"``.
        effect: a name or an index.
        weights: (n,), those that the fit was given.

    Example:
        >>> import jlingam as jl
        >>> X = jl.simulate.sample(jax.random.key(0), jnp.array([[0.0, 0.0], [1.0, 0.0]]), 200)
        >>> X = X.at[7].set(jnp.array([4.0, 9.0]))
        >>> int(influence(X, jl.direct_lingam(X), 0, 1).argmin())
        7
    """
    takes = Takes.LAGS | Takes.MISSING_CELLS | Takes.WHOLE_MODELS
    data, fit = read_as_fitted(X, fit, "influence", takes, weights=weights, needs_rows=True)
    j, i = fit.index(cause), fit.index(effect)
    if i >= data.table.variables:
        raise ValueError(f"The effect must be at the present step, not {effect!r}.")
    graph = with_current_contrast(as_graph(fit))
    if confounding := confounding_of(fit):
        _refuse_confounded(is_confounded := confounding.on_parents[i], fit.labels[i])
        graph = graph._replace(status=worst(fit.status, status_if(is_confounded, Status.SINGULAR)))
    changes, status = _influence(data.table, graph, j, i)
    _check_edge(status, fit, j, i)
    return jax.device_put(by_caller_row(changes, data, X, 0))


@concrete_only
def _refuse_confounded(is_confounded: Array, effect: str) -> None:
    if is_confounded:
        raise ValueError(
            f"influence takes no edge into {effect!r}, since a hidden cause or a loop would "
            "confound its regression on the parents. Use analyze or bootstrap for intervals."
        )


@concrete_only
def _check_edge(status: Array, fit: Fit, j: int, i: int) -> None:
    if int(status) == Status.NOT_CONVERGED:
        raise ValueError("influence needs a fit that converged, and this one has status 1.")
    report_status(status, "influence")
    edges = np.asarray(fit.effects) != 0
    if not edges[i, j]:
        cause, effect = label_at(fit, j), label_at(fit, i)
        hint = f" It has {effect} -> {cause}." if j < len(edges) and edges[j, i] else ""
        raise ValueError(f"The fit has no edge {cause} -> {effect}.{hint}")


@compiled()
def _influence(table: Table, graph: Graph, cause: Array, effect: Array) -> tuple[Array, Array]:
    """Return each row's change (r,), and a status.

    The change is -(d strength / d log weight) / (1 - h), where h is the row's leverage.
    """
    weights = table.row_weights
    parents = graph.effects[effect] != 0
    by_regression = graph.ica is None
    rows = table.compressed()
    columns, used = subset_indices(parents, len(rows))

    def strength(presence: Array) -> Array:
        weighted = table.reweighted(presence * weights / (presence @ weights), table.n)
        if not by_regression:
            return ica_strengths(graph, weighted).effects[effect, cause]
        rows = weighted.compressed()
        slopes = least_squares(rows[:, columns], rows[:, effect], used)
        slope = scatter_subset(slopes, columns, used, len(parents))[cause]
        return slope * weighted.scale[effect] / weighted.scale[cause]

    leverage = weights
    if by_regression and not table.gaps:
        leverage *= 1 + jnp.sum(white_predictors(table.values, rows, columns, used)[0] ** 2, axis=1)
    changes = -jax.grad(strength)(jnp.ones(len(weights))) / jnp.maximum(1 - leverage, 1e-6)
    status = worst(table.status, graph.status)
    return jnp.where(status == 0, changes, jnp.nan), status


def fragile_edges(X: Readable, fit: Fit) -> Array:
    """Mark the edges (m, m) that lose half their strength without their few strongest rows.

    That is judged by a line's slope, so no edge is marked that is curved, or that a hidden cause or
    a loop confounds.
    """
    data, fit = read_as_fitted(X, fit, "analyze", Takes.MISSING_CELLS | Takes.HIDDEN_CAUSES)
    fragile, confounding = _fragile_edges(data.table, fit.adjacency), confounding_of(fit)
    if fit.adapted and (is_curved := unless_zero(fit.adapted.nonlinear)) is not None:
        fragile &= ~is_curved
    return fragile & ~confounding.on_parents[:, None] if confounding else fragile


@compiled()
def _fragile_edges(table: Table, adjacency: Array) -> Array:
    """Leave the few rows out together, since rows that act alike hide one another's influence.

    Without the rows S, the slopes fall by (X'X)^-1 X_S' (I - H_SS)^-1 e_S, for the hat matrix H
    and the residuals e.
    """
    values, weights = table.values, table.row_weights
    rows = compress(values, table.weights)
    is_left_out = jnp.arange(_FEW) < jnp.maximum(table.n // _ROWS_FOR_EACH, 1)

    def of_equation(target: Array, columns: Array, used: Array) -> Array:
        white, whitener = white_predictors(values, rows, columns, used)
        white_slopes = (weights * target) @ white
        residual = target - white @ white_slopes

        def of_edge(sensitivity: Array, slope: Array) -> Array:
            strongest = lax.top_k(sensitivity * residual * weights * jnp.sign(slope), _FEW)[1]
            lost = jnp.where(is_left_out, weights[strongest], 0)
            hat = (1 + white[strongest] @ white[strongest].T) * lost[None]
            deleted_residuals = solve(jnp.eye(_FEW) - hat, residual[strongest])
            return (sensitivity[strongest] * lost) @ deleted_residuals / slope > 0.5

        is_fragile = jax.vmap(of_edge)((white @ whitener).T, white_slopes @ whitener)
        return scatter_subset(is_fragile, columns, used, len(adjacency))

    def of_variable(task: tuple[Array, Array]) -> Array:
        target, parents = task
        return on_subset(functools.partial(of_equation, target), parents, len(parents))

    return lax.map(of_variable, (values.T, adjacency != 0))
