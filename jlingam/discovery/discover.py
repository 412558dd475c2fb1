"""The recommended estimator of a DAG."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.checks import as_key
from jlingam.base.compiling import compiled
from jlingam.base.status import Status, status_if, worst
from jlingam.data import Data, Table, prepare
from jlingam.discovery.highdim import RIDGE
from jlingam.discovery.order_search import Problem, regress, search_orders, shortlist
from jlingam.discovery.parents import Selector, fit_in_order, honouring
from jlingam.discovery.peeling import peel_order
from jlingam.discovery.resampler import RowWeighting, WeightedResampler
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.prior import Prior, as_prior
from jlingam.stats.arrays import average, canonical_columns
from jlingam.stats.density import sharpened
from jlingam.stats.independence import likelihood_ratio
from jlingam.stats.least_squares import compress
from jlingam.stats.stepwise import Criterion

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
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = discover(jnp.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    table = prepare(X, "discover", tall=False)
    n, m = table.values.shape
    fit = _fit(table._anonymous, None, n, as_prior(prior, table.names, m), as_key(key))
    return finished(fit, table.names, "discover")


def discover_resampler(table: Table, fit: Fit, key: Array, **options: Any) -> WeightedResampler:
    """Return the tuned path for the bootstraps."""
    prior = as_prior(options["prior"], table.names, len(fit.order))
    return RowWeighting(table._anonymous, (prior, key), _fit)


@compiled()
def _fit(table: Table, weights: Array | None, n: Array, prior: Prior | None, key: Array) -> Fit:
    rows, m = table.values.shape
    tall = rows > m + 1
    arranged = canonical_columns(table.values)
    restored = jnp.argsort(arranged)
    table = Table(table.values[:, arranged], table.scale[arranged], table.status)
    compressed = compress(table.values, weights)
    columns, gram = table.values.T, compressed.T @ compressed
    price = jnp.log(n) + jnp.log(m)

    def estimate(prior: Prior | None) -> Fit:
        problem = Problem(columns, weights, gram, Criterion(n, price), prior)
        start = _first_order(problem)
        found, converged = search_orders(problem, start, key, _hot_sweeps(rows, m))
        select = _likelihood_selector(problem, found.effects)
        fit = fit_in_order(
            table, compressed, found.order, select, prior, None if tall else RIDGE / n
        )
        status = worst(fit.status, status_if(~converged, Status.NOT_CONVERGED))
        return dataclasses.replace(fit, status=status)

    fit = honouring(jax.tree.map(lambda mask: _permuted(mask, arranged), prior), estimate)
    assert fit.unpruned is not None
    adjacency, unpruned = _permuted(fit.adjacency, restored), _permuted(fit.unpruned, restored)
    return Fit(adjacency, arranged[fit.order], fit.status, None, unpruned)


def _hot_sweeps(n: int, m: int) -> int:
    """Anneal for longer the fewer rows each variable has; with plenty, descent is enough."""
    return min(30, 150 * m // n)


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
            columns = shortlist(problem, i, slopes, allowed, chosen | required)
            return regress(problem.gram, cross, columns, (allowed, chosen, required), criterion)

        slopes = jnp.where(allowed, effects[i], 0)
        start = (slopes != 0, slopes, jnp.asarray(True))
        chosen, _, ended = lax.fori_loop(0, 1 + _SCORING_STEPS, scoring_step, start)
        return chosen, ended

    return select


def _permuted(array: Array, arranged: Array) -> Array:
    return array[arranged] if array.ndim == 1 else array[arranged][:, arranged]
