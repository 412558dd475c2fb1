"""The recommended estimator of a DAG."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.checks import as_key
from jlingam.base.status import Status, status_if, worst
from jlingam.data.door import Data, prepare
from jlingam.data.table import Table
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.prior import Prior, as_prior, rearranged
from jlingam.runtime.compiling import compiled
from jlingam.search.order_search import Problem, regress, search_orders, shortlist
from jlingam.search.parents import RIDGE, Selector, fit_in_order, honouring
from jlingam.search.peeling import peel_order
from jlingam.stats.dependence.measures import likelihood_ratio
from jlingam.stats.distributions.density import sharpened
from jlingam.stats.regression.least_squares import compress
from jlingam.stats.regression.stepwise import Criterion
from jlingam.stats.scaling import average, canonical_columns

_SCORING_STEPS = 2
_EXTRA_PRICE = 3.0  # an estimated score overstates the evidence; set on development data


def discover(X: Data, *, key: Array | None = None, prior: Any = None) -> Fit:
    """Estimate a DAG from any number of rows and variables, with nothing to tune.

    Searches over causal orders for the sparse model of highest penalised likelihood, with each
    noise density estimated from the data. The strengths are least-squares estimates.

    Args:
        X: (n, m).
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = discover(jnp.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    table = prepare(X, "discover", tall=False)
    if key is None and table.origin and table.is_resample:
        key = table.origin.key
    fit = _fit(table._anonymous, as_prior(prior, table.names, len(table.scale)), as_key(key))
    return finished(fit, table.names, "discover")


@compiled()
def _fit(table: Table, prior: Prior | None, key: Array) -> Fit:
    (length, m), n = table.values.shape, table.n
    arranged = canonical_columns(table.values, jnp.where(jnp.arange(length) < table.rows, 1.0, 0))
    restored = jnp.argsort(arranged)
    table = dataclasses.replace(
        table, values=table.values[:, arranged], scale=table.scale[arranged]
    )
    compressed = compress(table.values, table.weights)
    columns, gram = table.values.T, compressed.T @ compressed
    criterion = Criterion(n, jnp.log(n) + jnp.log(m))

    def estimate(prior: Prior | None) -> Fit:
        problem = Problem(columns, table.weights, table.rows, gram, criterion, prior)
        start = _first_order(problem)
        found, converged = search_orders(problem, start, key, _hot_sweeps(table.rows, m))
        select = _likelihood_selector(problem, found.effects)
        fit = fit_in_order(
            table, compressed, found.order, select, prior, None if table.is_tall else RIDGE / n
        )
        status = worst(fit.status, status_if(~converged, Status.NOT_CONVERGED))
        return dataclasses.replace(fit, status=status)

    fit = honouring(rearranged(prior, arranged), estimate)
    adjacency, unpruned = rearranged((fit.adjacency, fit.unpruned), restored)
    return Fit(adjacency, arranged[fit.order], fit.status, None, unpruned)


def _hot_sweeps(n: Array, m: int) -> Array:
    """Anneal for longer the fewer rows each variable has; with plenty, descent is enough."""
    return jnp.minimum(30, 150 * m // n)


def _first_order(problem: Problem) -> Array:
    """Start from DirectLiNGAM's order, or with too few rows for that, any that the prior allows."""
    (m, rows), prior = problem.columns.shape, problem.prior
    if rows > 2 * m:
        return peel_order(
            problem.columns, problem.weights, problem.criterion.n, likelihood_ratio, prior
        )
    return jnp.arange(m) if prior is None else jnp.argsort(prior.before.sum(axis=1))


def _likelihood_selector(problem: Problem, effects: Array) -> Selector:
    """Choose parents by the non-Gaussian likelihood, starting from the search's ``effects``."""
    m, n = len(effects), problem.criterion.n
    # The odds against an edge come from the density of the graph that the search found.
    pairs, edges = m * (m - 1) / 2, (effects != 0).sum()
    odds = jnp.maximum((pairs - edges + 1) / (edges + 1), 1)
    criterion = Criterion(n, jnp.log(n) + 2 * jnp.log(odds) + _EXTRA_PRICE)

    def select(i: Array, allowed: Array, required: Array) -> tuple[Array, Array]:
        def scoring_step(
            step: Array, carry: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            chosen, slopes, _ = carry
            fitted = slopes @ problem.columns
            working = fitted + sharpened(problem.columns[i] - fitted, problem.weights, n)
            working = jnp.where(step == 0, problem.columns[i], working)
            cross = average(jnp.vstack([problem.columns, working]) * working[None], problem.weights)
            listed = shortlist(problem, i, slopes, allowed, chosen | required)
            return regress(problem.gram, cross, listed, (allowed, chosen, required), criterion)

        slopes = jnp.where(allowed, effects[i], 0)
        start = (slopes != 0, slopes, jnp.asarray(True))
        chosen, _, ended = lax.fori_loop(0, 1 + _SCORING_STEPS, scoring_step, start)
        return chosen, ended

    return select
