"""How far an edge's strength rests on single rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.labels import Variable
from jlingam.base.status import Status, is_traced, report, worst
from jlingam.base.tables import Data
from jlingam.data.dataset import Readable
from jlingam.data.several import by_caller_row
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.fit import Fit, as_graph, cause_labels
from jlingam.graphs.graph import Graph
from jlingam.inference.checks.wald import with_current_contrast
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.lapack import solve
from jlingam.search.strengths import by_ica
from jlingam.stats.regression.least_squares import (
    compress,
    least_squares,
    spread,
    subset,
    white_predictors,
)

_FEW = 5
_ROWS_FOR_EACH = 50  # in a smaller table, fewer rows count as a few


@with_enough_precision
def influence(
    X: Data,
    fit: Fit,
    cause: Variable,
    effect: Variable,
    *,
    weights: ArrayLike | None = None,
) -> Array:
    """Return how the strength of ``cause -> effect`` moves if each row is left out: (n,).

    It comes from one gradient in the rows' weights, with the order and the edges held fixed. For
    strengths from regression on complete rows, a correction for leverage makes it exact. For ICA or
    missing cells it is of first order, and errs most in the most extreme rows. A row that the fit
    set aside has none. In a series a step's equation is left out, but its values stay as the past
    of later ones; the steps of several recordings are laid end to end.

    Args:
        X: (n, m), which ``fit`` was estimated from.
        fit: a DAG, or the fit of a series.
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
    takes = Takes.LAGS | Takes.MISSING_CELLS
    data, fit = read_as_fitted(X, fit, "influence", takes, weights=weights, needs_rows=True)
    j, i = fit.index(cause), fit.index(effect)
    if i >= data.table.variables:
        raise ValueError(f"The effect must be at the present step, not {effect!r}.")
    moves, status, edges = _influence(data.table, with_current_contrast(as_graph(fit)), j, i)
    by_row = by_caller_row(moves, data, X, 0)
    if is_traced(moves):
        return by_row
    if status == Status.NOT_CONVERGED:
        raise ValueError("influence needs a fit that converged, and this one has status 1.")
    report(status, "influence")
    if not edges[0]:
        first, second = cause_labels(fit)[j], cause_labels(fit)[i]
        hint = f" It has {second} -> {first}." * bool(edges[1])
        raise ValueError(f"The fit has no edge {first} -> {second}.{hint}")
    return jax.device_put(by_row)


@compiled()
def _influence(
    table: Table, graph: Graph, cause: Array, effect: Array
) -> tuple[Array, Array, Array]:
    """Return the moves (r,), a status, and whether the edge and its reverse exist."""
    shares, parents = table.shares, graph.effects[effect] != 0
    by_regression = graph.ica is None
    rows = table.compressed()
    columns, used = subset(parents, len(rows))

    def strength(presence: Array) -> Array:
        weighted = table.reweighted(presence * shares / (presence @ shares), table.n)
        if not by_regression:
            return by_ica(graph, weighted).effects[effect, cause]
        rows = weighted.compressed()
        slopes = least_squares(rows[:, columns], rows[:, effect], used)
        slope = spread(slopes, columns, used, len(parents))[cause]
        return slope * weighted.scale[effect] / weighted.scale[cause]

    leverage = shares
    if by_regression and not table.gaps:
        leverage *= 1 + jnp.sum(white_predictors(table.values, rows, columns, used)[0] ** 2, axis=1)
    moves = -jax.grad(strength)(jnp.ones(len(shares))) / jnp.maximum(1 - leverage, 1e-6)
    status = worst(table.status, graph.status)
    edges = jnp.stack(
        [parents[cause], (cause < table.variables) & (graph.effects[cause, effect] != 0)]
    )
    return jnp.where(status == 0, moves, jnp.nan), status, edges


def fragile_edges(X: Readable, fit: Fit) -> Array:
    """Mark the edges (m, m) that lose half their strength without their few strongest rows."""
    data, fit = read_as_fitted(X, fit, "analyze", Takes.MISSING_CELLS)
    return _fragile_edges(data.table, fit.adjacency)


@compiled()
def _fragile_edges(table: Table, adjacency: Array) -> Array:
    """Refit by regression without them, since rows that act together hide one another's effect."""
    values, shares = table.values, table.shares
    rows, m = compress(values, table.weights), len(adjacency)
    counted = jnp.arange(_FEW) < jnp.maximum(table.n // _ROWS_FOR_EACH, 1)

    def of_variable(task: tuple[Array, Array]) -> Array:
        target, parents = task
        white, whitener = white_predictors(values, rows, jnp.arange(m), parents)
        white_slopes = (shares * target) @ white
        residual, levers = target - white @ white_slopes, white @ whitener

        def of_edge(lever: Array, slope: Array) -> Array:
            chosen = lax.top_k(lever * residual * shares * jnp.sign(slope), _FEW)[1]
            lost = shares[chosen] * counted
            hat = (1 + white[chosen] @ white[chosen].T) * lost[None]
            left_out = solve(jnp.eye(_FEW) - hat, residual[chosen])
            return (lever[chosen] * lost) @ left_out / slope > 0.5

        return parents & jax.vmap(of_edge)(levers.T, white_slopes @ whitener)

    return lax.map(of_variable, (values.T, adjacency != 0))
