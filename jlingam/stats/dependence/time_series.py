"""Tests of what a fit with a few lags leaves out: a longer memory, a trend, or a unit root."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy.special import ndtr

from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import steadying
from jlingam.stats.scaling import unit_variance

FURTHER_LAGS = 12  # beyond those of the fit, which covers a year of months
# With a unit root and a fitted trend, n (rho - 1) falls below this in 1% of series (Fuller 1976).
_DICKEY_FULLER = -29.5
_PERSISTENT = 0.9  # a short series rejects nothing, so its estimate must be near 1 too


def memory_p_value(residuals: Array, shares: Array, lags: int) -> Array:
    """Test each of ``residuals`` (m, r) for correlation with any, up to ``lags`` rows back."""
    (m, r), present = residuals.shape, jnp.where(shares > 0, 1.0, 0)
    bounded = jnp.tanh(unit_variance(residuals, shares))
    bounded = unit_variance(bounded, shares) * present[None]

    def largest_z(lag: Array) -> Array:
        earlier = jnp.roll(bounded, lag, axis=1) * (jnp.arange(r) >= lag)[None]
        # Each z-score has its own products' variance, since volatility may cluster.
        return jnp.max((bounded @ earlier.T) ** 2 / (bounded**2 @ earlier.T**2 + 1e-30), axis=1)

    return 2 * m * lags * ndtr(-jnp.sqrt(lax.map(largest_z, 1 + jnp.arange(lags)).max(axis=0)))


def drift_tests(
    history: Array, scale: Array, time: Array, shares: Array, n: Array
) -> tuple[Array, Array]:
    """Regress each variable on its own past and on ``time`` (r,), as Dickey and Fuller do.

    ``history`` (lags + 1, m, r) holds the present first, each part divided by its ``scale``.
    Returns the p-value (m,) of having no trend, and where a unit root is not rejected.
    """

    def of_one(own: Array, scale: Array) -> tuple[Array, Array]:
        design = jnp.vstack([own[1:], unit_variance(time, shares)])
        weighted = design * shares[None]
        inverse = solve(
            weighted @ design.T + steadying(1e-6) * jnp.eye(len(design)), jnp.eye(len(design))
        )
        slopes = inverse @ (weighted @ own[0])
        variance = (own[0] - slopes @ design) ** 2 @ shares / (n - len(design) - 1)
        z = slopes[-1] * lax.rsqrt(variance * inverse[-1, -1] + 1e-30)
        past = slopes[:-1] * scale[0] / scale[1:]
        speed = (past.sum() - 1) / jnp.maximum(1 + past @ jnp.arange(len(past)), 0.05)
        return 2 * ndtr(-jnp.abs(z)), (n * speed > _DICKEY_FULLER) & (1 + speed > _PERSISTENT)

    return jax.vmap(of_one, 1)(history, scale)


def placebo_inflation(innovations: Array, shares: Array, n: Array, lags: int) -> Array:
    """Say how many times chance the evidence for an absent lagged edge is: 1 or more.

    If the model holds, ``innovations`` (m, r) are uncorrelated with those beyond its ``lags``. What
    they show there by shared volatility or hidden drivers, they show at the shorter lags too. A few
    real effects at longer lags do not reach the quantile that is read.
    """
    (m, r), roots = innovations.shape, jnp.sqrt(shares)
    unit = unit_variance(innovations, shares) * roots[None]

    def squares(lag: Array) -> Array:
        return n * (unit @ (jnp.roll(unit, lag, axis=1) * (jnp.arange(r) >= lag)[None]).T) ** 2

    found = lax.map(squares, lags + 1 + jnp.arange(FURTHER_LAGS))[:, ~np.eye(m, dtype=bool)].ravel()
    rank = max(len(found) // 100, 2 * m)
    ratio = lax.top_k(found, rank)[0][-1] / scipy.special.chdtri(1, rank / len(found))
    return jnp.where(ratio > 1 + 2 / rank**0.5, ratio, 1)
