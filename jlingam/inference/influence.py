"""How far an edge's strength rests on single rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.adapt.given import prepare_with_fit
from jlingam.base.labels import Variable, by_index, index_of, labels_of
from jlingam.base.status import Status, is_traced, report, worst
from jlingam.data.checks import Data
from jlingam.data.table import Table
from jlingam.graphs.fit import Fit
from jlingam.inference.wald import with_current_contrast
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import solve
from jlingam.search.strengths import by_ica
from jlingam.stats.regression.least_squares import (
    compress,
    least_squares,
    spread,
    subset,
    white_predictors,
)
from jlingam.stats.weights import absent_rows

_FEW = 5
_ROWS_FOR_EACH = 50  # in a smaller table, fewer rows count as a few


def influence(
    X: Data, fit: Fit, cause: Variable, effect: Variable, *, weights: ArrayLike | None = None
) -> Array:
    """Return how the strength of ``cause -> effect`` moves if each row is left out: (n,).

    It comes from one gradient in the rows' weights, with the order and the edges held fixed. For
    strengths from regression on complete rows, a correction for leverage makes it exact. For ICA or
    missing cells it is of first order, and errs most in the most extreme rows. A row that the fit
    set aside has none.

    Args:
        X: (n, m), which ``fit`` was estimated from.
        fit: a DAG.
        cause: a name or an index.
        effect: likewise.
        weights: (n,), those that the fit was given.

    Example:
        >>> import jlingam as jl
        >>> X = jl.simulate.sample(jax.random.key(0), jnp.array([[0.0, 0.0], [1.0, 0.0]]), 200)
        >>> X = X.at[7].set(jnp.array([4.0, 9.0]))
        >>> int(influence(X, jl.direct_lingam(X), 0, 1).argmin())
        7
    """
    table, graph = prepare_with_fit(
        X, fit, "influence", tall=False, gaps=True, own_rows=True, weights=weights
    )
    j, i = (index_of(variable, table.names, table.variables) for variable in (cause, effect))
    moves, status, edges = _influence(table._anonymous, with_current_contrast(graph), j, i)
    n = np.shape(X)[0]
    absent = np.zeros(n, bool) if weights is None else absent_rows(by_index(weights, X, "weights"))
    counted = np.arange(n) if is_traced(absent) else np.flatnonzero(~absent)
    if is_traced(moves):
        return jnp.zeros(n).at[counted].set(moves[: len(counted)])
    if status == Status.NOT_CONVERGED:
        raise ValueError("influence needs a fit that converged, and this one has status 1.")
    report(status, "influence")
    if not edges[0]:
        first, second = (labels_of(table.names, table.variables)[k] for k in (j, i))
        hint = f" It has {second} -> {first}." * bool(edges[1])
        raise ValueError(f"The fit has no edge {first} -> {second}.{hint}")
    by_row = np.zeros(n, moves.dtype)
    by_row[counted] = np.asarray(moves)[: len(counted)]
    return jax.device_put(by_row)


@compiled()
def _influence(table: Table, fit: Fit, cause: Array, effect: Array) -> tuple[Array, Array, Array]:
    """Return the moves (r,), a status, and whether the edge and its reverse exist."""
    shares, parents = table.shares, fit.adjacency[effect] != 0
    rows = table.compressed()
    columns, used = subset(parents, len(rows))

    def strength(presence: Array) -> Array:
        weighted = table.reweighted(presence * shares / (presence @ shares), table.n)
        if fit.ica:
            return by_ica(fit, weighted).adjacency[effect, cause]
        rows = weighted.compressed()
        slopes = least_squares(rows[:, columns], rows[:, effect], used)
        slope = spread(slopes, columns, used, len(parents))[cause]
        return slope * weighted.scale[effect] / weighted.scale[cause]

    leverage = shares
    if table.is_plain and not fit.ica:
        leverage *= 1 + jnp.sum(white_predictors(table.values, rows, columns, used)[0] ** 2, axis=1)
    moves = -jax.grad(strength)(jnp.ones(len(shares))) / jnp.maximum(1 - leverage, 1e-6)
    status = worst(table.status, fit.status)
    edges = jnp.stack([parents[cause], fit.adjacency[cause, effect] != 0])
    return jnp.where(status == 0, moves, jnp.nan), status, edges


def fragile_edges(X: Data, fit: Fit) -> Array:
    """Mark the edges (m, m) that lose half their strength without their few strongest rows."""
    table, graph = prepare_with_fit(X, fit, "analyze", tall=False, gaps=True)
    return _fragile_edges(table._anonymous, graph.adjacency)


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
