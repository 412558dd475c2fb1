"""Dropping the weak edges of a fit, by regression."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jlingam.adapt.given import prepare_with_fit
from jlingam.base.checks import MOST_REPLICATES, as_key, check_count, check_probability
from jlingam.base.status import Status, blank_if_invalid, status_if, worst
from jlingam.data.checks import Data
from jlingam.data.table import Table
from jlingam.graphs.effects import ancestors
from jlingam.graphs.fit import Fit, finished
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.watching import watched
from jlingam.search.parents import RIDGE, choose_parents, lasso_selector, rank_status
from jlingam.stats.regression.least_squares import compress, regress_on_parents
from jlingam.stats.resampling import resample_seed, row_weights


def prune_by_lasso(X: Data, fit: Fit, *, weights: ArrayLike | None = None) -> Fit:
    """Keep the edges of ``fit`` that adaptive lasso selects, and refit them by least squares.

    Works with any number of rows; see `highdim_lingam`, also for ``weights``.
    """
    table, graph = prepare_with_fit(X, fit, "prune_by_lasso", tall=False, weights=weights)
    inputs = table._anonymous, graph
    pruned = watched("prune_by_lasso", table.values.shape, solved, _by_lasso, as_pruned, *inputs)
    return finished(pruned, table.names, "prune_by_lasso")


def prune_by_resampling(
    key: Array,
    X: Data,
    fit: Fit,
    *,
    alpha: float = 0.05,
    replicates: int = 200,
    weights: ArrayLike | None = None,
) -> Fit:
    """Drop the edges whose mean over resamples is small beside their standard deviation.

    This is the alternative in section 6.3 of Shimizu et al. (2006). The order stays fixed, each
    resample is fitted by least squares, and an edge stays if mean / deviation exceeds the
    two-sided normal quantile of ``alpha``. The edges that stay are refitted. Any ``weights`` (n,)
    say how much each row counts, each time that it is drawn.
    """
    check_probability("alpha", alpha)
    check_count("replicates", replicates, 2, MOST_REPLICATES)
    table, graph = prepare_with_fit(X, fit, "prune_by_resampling", weights=weights, own_rows=True)
    solver = functools.partial(_by_resampling, replicates=replicates)
    pruned = solved(solver, as_pruned, table._anonymous, graph, as_key(key), alpha)
    return finished(pruned, table.names, "prune_by_resampling")


def with_required(table: Table, fit: Fit, kept: Array) -> Array:
    """Add to the ``kept`` edges (m, m) the required ones, and the strongest that paths need."""
    if fit.required is None:
        return kept
    edges, itself, (edge, path) = fit.adjacency != 0, jnp.eye(len(kept), dtype=bool), fit.required
    sizes, onward = jnp.abs(table.in_standard_units(fit.adjacency)), ancestors(edges) | itself

    def next_steps(kept: Array) -> Array:
        """Mark the edges that take a missing path further, from where it has got to."""
        reached = ancestors(kept) | itself
        return edges & (((onward.T @ (path & ~reached)) & ~reached) @ reached.T)

    def add_step(kept: Array) -> Array:
        best = jnp.argmax(jnp.where(next_steps(kept), jnp.nan_to_num(sizes), -1))
        return kept.at[jnp.divmod(best, len(kept))].set(True)

    return lax.while_loop(lambda kept: next_steps(kept).any(), add_step, kept | edge & edges)


def _pruned_to(fit: Fit, adjacency: Array, status: Array) -> Fit:
    """Return ``fit`` with fewer edges, remembering the effects from before any pruning."""
    status = worst(fit.status, status)
    unpruned = fit.adjacency if fit.unpruned is None else fit.unpruned
    return dataclasses.replace(
        fit, adjacency=blank_if_invalid(adjacency, status), status=status, unpruned=unpruned
    )


def as_pruned(pruned: Fit, table: Table, fit: Fit, *_: Any) -> Fit:
    """Restate any pruning of ``fit``, with the edges that it kept held fixed."""
    return keeping(table, fit, pruned.adjacency != 0, pruned.status, pruned.ica is None)


@compiled("refit")
def keeping(table: Table, fit: Fit, edges: Array, status: Array, refit: bool) -> Fit:
    """Keep the ``edges`` (m, m) of ``fit``, and if ``refit`` estimate them again by regression."""
    if refit:
        return _refitted(table, table.compressed(), fit, edges, status)
    return _pruned_to(fit, jnp.where(edges, fit.adjacency, 0), status)


def _refitted(table: Table, rows: Array, fit: Fit, parents: Array, status: Array) -> Fit:
    adjacency = table.in_data_units(regress_on_parents(rows, parents))
    return dataclasses.replace(_pruned_to(fit, adjacency, worst(table.status, status)), ica=None)


@compiled()
def _by_lasso(table: Table, fit: Fit) -> Fit:
    rows = compress(table.values, table.weights)
    select = lasso_selector(table, rows, 0.0 if table.is_tall else RIDGE)

    def among_edges(i: Array, allowed: Array, required: Array) -> tuple[Array, Array]:
        required = required if fit.required is None else fit.required[0, i]
        return select(i, allowed & (fit.adjacency[i] != 0), required)

    kept, status = choose_parents(fit.order, among_edges, None, fit.adjacency)
    return _refitted(table, rows, fit, with_required(table, fit, kept), status)


@compiled("replicates")
def _by_resampling(table: Table, fit: Fit, key: Array, alpha: Array, replicates: int) -> Fit:
    edges, rows = fit.adjacency != 0, compress(table.values, table.weights)
    estimate = regress_on_parents(rows, edges)

    def add_resample(sums: Array, number: Array) -> tuple[Array, None]:
        weights = row_weights(resample_seed(key, number), len(table.values), table.rows, table.rows)
        weights *= table.shares
        resample = compress(table.values, weights / weights.sum())
        error = regress_on_parents(resample, edges) - estimate
        moments = jnp.stack([jnp.ones_like(error), error, error**2])
        return sums + jnp.where(rank_status(resample, full=True) == 0, moments, 0), None

    numbers = jnp.arange(replicates)
    (count, total, squares), _ = lax.scan(add_resample, jnp.zeros((3, *edges.shape)), numbers)
    deviation = jnp.sqrt((squares - total**2 / count) / (count - 1))
    strong = jnp.abs(estimate + total / count) > -ndtri(alpha / 2) * deviation
    status = status_if(count.min() < 2, Status.SINGULAR)
    return _refitted(table, rows, fit, with_required(table, fit, edges & strong), status)
