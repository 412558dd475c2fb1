"""A few hidden factors behind many series: finding them, and subtracting them.

Factors subtract a matrix of low rank from the innovations' inverse covariance, which effects within
a step leave sparse (Chandrasekaran, Parrilo and Willsky 2012). A factor is given by its score
coefficients (m,), whose product with the innovations is the best guess of it.

Of the c columns of ``values`` the first m are the present, and the others its past. A driver is a
variable that is known to be exogenous.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import eigh, invert_lower, qr_factor, solve
from jlingam.runtime.precision import rounding_ridge
from jlingam.stats import tuning
from jlingam.stats.scaling import safe_sqrt, second_moments

_MOST_FACTORS = 8
_SERIES_FOR_A_FACTOR = 4  # k factors need 4 (k + 1) series
# These three find most factors behind 20 series, and hardly any in graphs of degree up to 4.
_MISFIT_WEIGHT = 2  # slight partial correlations show more together than one by one
_EDGES_BY_CHANCE = 5  # that a factor can stand in for
_MOST_EVIDENCE = 2000  # rows; with more, every slight misfit would count as an edge
_ALTERNATIONS = 10
_LEFT_IN_THE_PAST = 0.03  # of a factor, so that the earlier values are not collinear


class _RankSearch(NamedTuple):
    next_rank: Array
    best_rank: Array
    best_cost: Array
    best_factor: Array  # (m, most)


def most_factors(m: int) -> int:
    """Return how many factors m series can show."""
    return min(max(m // _SERIES_FOR_A_FACTOR - 1, 0), _MOST_FACTORS)


def find_factors(values: Array, weights: Array, n: Array, is_driver: Array) -> Array:
    """Return the score coefficients (m, k) of the factors in ``values`` (r, c), strongest first.

    Unneeded columns are zero. Each factor has a penalty, and so has each pair of variables that the
    factors leave dependent; the number of factors with the least total wins.
    """
    m, c = len(is_driver), values.shape[1]
    most = most_factors(m)
    innovations = _innovations(values, weights, is_driver)
    covariance = second_moments(innovations.T, weights) + jnp.diag(is_driver.astype(float))
    scale = lax.rsqrt(jnp.diag(covariance) + 1e-30)
    precision = solve(covariance * scale[:, None] * scale[None] + 1e-6 * jnp.eye(m), jnp.eye(m))
    residual_scale = lax.rsqrt(jnp.diag(precision))
    partials = jnp.eye(m) - precision * residual_scale[:, None] * residual_scale[None]
    freedom = 1 / (1 / jnp.maximum(n - c, 1) + 1 / _MOST_EVIDENCE)
    edge_penalty = jnp.log(freedom + c) + tuning.SELECTION_PENALTY

    def try_next_rank(search: _RankSearch) -> _RankSearch:
        rank = search.next_rank
        factor = _low_rank_factor(partials, rank, most, freedom, edge_penalty)
        misfit = _MISFIT_WEIGHT * freedom * (partials - factor @ factor.T) ** 2
        cost = jnp.sum(jnp.minimum(misfit, edge_penalty), where=np.tri(m, k=-1, dtype=bool))
        cost += rank * (m / 2 + _EDGES_BY_CHANCE) * edge_penalty
        is_better = cost < search.best_cost
        return _RankSearch(
            next_rank=rank + 1,
            best_rank=jnp.where(is_better, rank, search.best_rank),
            best_cost=jnp.minimum(cost, search.best_cost),
            best_factor=jnp.where(is_better, factor, search.best_factor),
        )

    def continues(search: _RankSearch) -> Array:
        return (search.next_rank <= jnp.minimum(most, search.best_rank + 2)) & (n - c > 2 * m)

    zero = jnp.asarray(0)
    start = _RankSearch(zero, zero, jnp.full((), jnp.inf, float), jnp.zeros((m, most)))
    factor = lax.while_loop(continues, try_next_rank, start).best_factor
    scoring = factor * jnp.where(is_driver, 0, scale / residual_scale)[:, None]
    # Rotated, so that the guesses are uncorrelated.
    rotation = eigh(scoring.T @ covariance @ scoring)[1][:, ::-1]
    return jnp.where(scoring.any(axis=0)[None], scoring @ rotation, 0)


def _low_rank_factor(
    partials: Array, rank: Array, most: int, freedom: Array, edge_penalty: Array
) -> Array:
    """Return L (m, most) of that ``rank``, such that L L' fits all but a few ``partials`` (m, m).

    It alternates: the partial correlations that L L' misses by much are taken for edges and
    replaced by their fitted values, and L becomes the leading eigenvectors of the result.
    """
    m = len(partials)
    typical = 2 * jnp.median(jnp.abs(partials))

    def alternate(step: Array, factor: Array) -> Array:
        fitted = factor @ factor.T
        slack = (2 * typical) ** 2 * 0.5**step  # for the error of an early fit
        is_edge = freedom * (partials - fitted) ** 2 > edge_penalty + freedom * slack
        filled = jnp.where(is_edge | np.eye(m, dtype=bool), fitted, partials)
        # At first a strong edge would pass for a factor, unless it is cut to the typical size.
        sizes, vectors = eigh(jnp.where(step == 0, jnp.clip(partials, -typical, typical), filled))
        sizes = jnp.where(np.arange(most) < rank, jnp.maximum(sizes[::-1][:most], 0), 0)
        return vectors[:, ::-1][:, :most] * jnp.sqrt(sizes)[None]

    steps = jnp.where(rank > 0, _ALTERNATIONS, 0)
    return lax.fori_loop(0, steps, alternate, jnp.zeros((m, most)))


def common_part(
    values: Array, weights: Array, scoring: Array, is_driver: Array
) -> tuple[Array, Array]:
    """Return what the factors explain (r, c) of ``values`` (r, c), and their loadings (m, k).

    ``scoring`` (m, k) is from `find_factors`. The factors' earlier values are regressed out. At the
    present step that would leave the noises negatively correlated, so just enough is taken to leave
    the covariance that the noises have given the factors.
    """
    r, c = values.shape
    m = len(scoring)
    innovations = _innovations(values, weights, is_driver)
    guesses = innovations @ scoring
    covariances = innovations.T @ (guesses * weights[:, None])
    shrinkage = lax.rsqrt(1 + weights @ guesses**2)
    present = guesses @ (covariances * (shrinkage**2 / (1 + shrinkage))[None]).T
    earlier = (values[:, m:].reshape(r, -1, m) @ scoring * shrinkage[None, None]).reshape(r, -1)
    left = jnp.where(np.arange(c) < m, 0, _LEFT_IN_THE_PAST * shrinkage.min())
    by_earlier = _fitted_values(earlier, values, weights) * (1 - left[None])
    signs = jnp.where(covariances.sum(axis=0) < 0, -1, 1)
    loadings = covariances * (shrinkage * signs)[None]
    return by_earlier + jnp.pad(present, ((0, 0), (0, c - m))), loadings


def _innovations(values: Array, weights: Array, is_driver: Array) -> Array:
    """Return the residuals (r, m) of the present on the past and the drivers; 0 for a driver."""
    m = len(is_driver)
    present = values[:, :m]
    given = jnp.hstack([values[:, m:], jnp.where(is_driver[None], present, 0)])
    return jnp.where(is_driver[None], 0, present - _fitted_values(given, present, weights))


def _fitted_values(given: Array, targets: Array, weights: Array) -> Array:
    """Return the regression (r, k) of ``targets`` on ``given`` (r, p), which may be collinear."""
    p = given.shape[1]
    rows = jnp.hstack([given, targets]) * safe_sqrt(weights)[:, None]
    factor = qr_factor(jnp.vstack([rows, rounding_ridge(1e-5) * jnp.eye(rows.shape[1])]))
    return given @ (invert_lower(factor[:p, :p].T).T @ factor[:p, p:])
