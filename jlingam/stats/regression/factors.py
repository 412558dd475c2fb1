"""A few hidden factors behind many series: finding them, and subtracting them.

They subtract a matrix of low rank from the innovations' inverse covariance, which effects within a
step leave sparse (Chandrasekaran, Parrilo and Willsky 2012). A factor is given by its weights (m,):
their product with the variables is the best guess of it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import eigh, invert_lower, qr_factor, solve
from jlingam.runtime.precision import steadying
from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning
from jlingam.stats.scaling import second_moments, square_root

_MOST_FACTORS = 8
_SERIES_FOR_A_FACTOR = 4  # and as many more
# These three find most factors behind 20 series, and hardly any in graphs of degree up to 4.
_TOGETHER = 2  # slight partial correlations show more together than one by one
_BY_CHANCE = 5  # edges that a factor can stand in for
_MOST_EVIDENCE = 2000  # rows; with more, every slight misfit would count as an edge
_ALTERNATIONS = 10
_LEFT = 0.03  # of a factor in the earlier values, so that they are not collinear


def most_factors(m: int) -> int:
    """Count the factors that m series can show."""
    return min(max(m // _SERIES_FOR_A_FACTOR - 1, 0), _MOST_FACTORS)


def found_factors(values: Array, shares: Array, n: Array, is_driver: Array) -> Array:
    """Return the weights (m, k) of the factors in ``values`` (r, c); zeros for those not needed.

    Factors and the pairs that they leave dependent each pay a price, and the least total wins.
    """
    m, most = len(is_driver), most_factors(len(is_driver))
    innovations = _innovations(values, shares, is_driver)
    covariance = second_moments(innovations.T, shares) + jnp.diag(1.0 * is_driver)
    unit = lax.rsqrt(diagonal(covariance) + 1e-30)
    inverse = solve(covariance * unit[:, None] * unit[None] + 1e-6 * jnp.eye(m), jnp.eye(m))
    own = lax.rsqrt(diagonal(inverse))
    partials = jnp.eye(m) - inverse * own[:, None] * own[None]
    spare = n - values.shape[1]
    freedom = 1 / (1 / jnp.maximum(spare, 1) + 1 / _MOST_EVIDENCE)
    price = jnp.log(freedom + values.shape[1]) + tuning.EXTRA_PRICE
    # A strong edge would pass for a factor at first, unless it is cut down to the typical size.
    typical = 2 * jnp.median(jnp.abs(partials))

    def with_rank(rank: Array) -> tuple[Array, Array]:
        def alternate(count: Array, weights: Array) -> Array:
            low = weights @ weights.T
            is_edge = (freedom * (partials - low) ** 2 > price + freedom * slack(count)) | eye
            filled = jnp.where(is_edge, low, partials)
            sizes, vectors = eigh(jnp.where(count, filled, jnp.clip(partials, -typical, typical)))
            sizes = jnp.maximum(sizes[::-1][:most], 0) * (np.arange(most) < rank)
            return vectors[:, ::-1][:, :most] * jnp.sqrt(sizes)[None]

        weights = lax.fori_loop(0, _ALTERNATIONS * (rank > 0), alternate, jnp.zeros((m, most)))
        costs = jnp.minimum(_TOGETHER * freedom * (partials - weights @ weights.T) ** 2, price)
        return jnp.sum(costs, where=np.tri(m, k=-1, dtype=bool)) + rank * (
            m / 2 + _BY_CHANCE
        ) * price, weights

    def slack(count: Array) -> Array:
        return (2 * typical) ** 2 * 0.5**count

    def try_one_more(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rank, best, least, weights = carry
        cost, new = with_rank(rank)
        pays = cost < least
        return (
            rank + 1,
            jnp.where(pays, rank, best),
            jnp.minimum(cost, least),
            jnp.where(pays, new, weights),
        )

    eye, zero = np.eye(m, dtype=bool), jnp.asarray(0)
    start: tuple[Array, ...] = zero, zero, jnp.full((), jnp.inf, float), jnp.zeros((m, most))
    weights = lax.while_loop(
        lambda carry: (carry[0] <= jnp.minimum(most, carry[1] + 2)) & (spare > 2 * m),
        try_one_more,
        start,
    )[3]
    weights *= (unit / own * ~is_driver)[:, None]
    # Uncorrelated guesses, the strongest first.
    rotation = eigh(weights.T @ covariance @ weights)[1][:, ::-1]
    return weights @ rotation * weights.any(axis=0)[None]


def common_part(
    values: Array, shares: Array, weights: Array, is_driver: Array
) -> tuple[Array, Array]:
    """Return what the factors explain of ``values`` (r, c), and their loadings (m, k).

    Their earlier values are regressed out. At the present step that would leave the noises
    negatively correlated, so just enough goes to leave the covariance that they have given them.
    """
    (r, c), m = values.shape, len(weights)
    innovations = _innovations(values, shares, is_driver)
    guesses = innovations @ weights
    strengths = shares @ guesses**2
    products = innovations.T @ (guesses * shares[:, None])
    kept = lax.rsqrt(1 + strengths)
    present = guesses @ (products * (kept**2 / (1 + kept))[None]).T
    earlier = (values[:, m:].reshape(r, -1, m) @ weights * kept[None, None]).reshape(r, -1)
    explained = _predicted(earlier, values, shares)
    left = jnp.where(np.arange(c) < m, 0, _LEFT * kept.min())
    loadings = products * (kept * jnp.where(products.sum(axis=0) < 0, -1, 1))[None]
    return explained * (1 - left[None]) + jnp.pad(present, ((0, 0), (0, c - m))), loadings


def _innovations(values: Array, shares: Array, is_driver: Array) -> Array:
    """Return what the past and the drivers (m,) leave of the other variables: (r, m)."""
    present = values[:, : len(is_driver)]
    given = jnp.hstack([values[:, len(is_driver) :], present * is_driver[None]])
    return (present - _predicted(given, present, shares)) * ~is_driver[None]


def _predicted(given: Array, targets: Array, shares: Array) -> Array:
    """Regress ``targets`` (r, k) on ``given`` (r, p), which may be collinear."""
    p, rows = given.shape[1], jnp.hstack([given, targets]) * square_root(shares)[:, None]
    factor = qr_factor(jnp.vstack([rows, steadying(1e-5) * jnp.eye(rows.shape[1])]))
    return given @ (invert_lower(factor[:p, :p].T).T @ factor[:p, p:])
