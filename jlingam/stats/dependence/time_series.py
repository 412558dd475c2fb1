"""Tests of what a fit with a few lags leaves out: a longer memory, a trend, or a unit root."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy.special import ndtr

from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import rounding_ridge
from jlingam.stats.dependence.misfit import bounded_residuals
from jlingam.stats.scaling import unit_variance

FURTHER_LAGS = 12  # beyond those of the fit, which covers a year of months
# With a unit root and a fitted trend, n (rho - 1) falls below this in 1% of series (Fuller 1976).
_DICKEY_FULLER = -29.5
_LEAST_ROOT = 0.9  # a short series rejects nothing, so its estimate of rho must be near 1 too


def lagged_correlation_p_value(residuals: Array, weights: Array, lags: int) -> Array:
    """Return p-values (m,) for each of ``residuals`` (m, r) being uncorrelated with the past.

    Each is the least over all m residuals and 1 to ``lags`` steps, with Bonferroni's correction.
    """
    bounded = bounded_residuals(residuals, weights) * (weights > 0)[None]

    def largest_squared_z(lag: Array) -> Array:
        earlier = _delay(bounded, lag)
        # Each z-score has its own products' variance, since volatility may cluster.
        return jnp.max((bounded @ earlier.T) ** 2 / (bounded**2 @ earlier.T**2 + 1e-30), axis=1)

    z = jnp.sqrt(lax.map(largest_squared_z, 1 + jnp.arange(lags)).max(axis=0))
    return 2 * len(residuals) * lags * ndtr(-z)


def trend_and_unit_root_tests(
    history: Array, scale: Array, time: Array, weights: Array, n: Array
) -> tuple[Array, Array]:
    """Return p-values (m,) for having no trend, and where (m,) a unit root is not rejected.

    Both come from the augmented Dickey-Fuller regression of a variable on its own past and on
    ``time`` (r,). ``history`` (lags + 1, m, r) holds the present first, and each of its columns has
    been divided by its ``scale`` (lags + 1, m).
    """

    def test_variable(series: Array, scale: Array) -> tuple[Array, Array]:
        present = series[0]
        design = jnp.vstack([series[1:], unit_variance(time, weights)])
        weighted = design * weights[None]
        identity = jnp.eye(len(design))
        inverse = solve(weighted @ design.T + rounding_ridge(1e-6) * identity, identity)
        slopes = inverse @ (weighted @ present)
        variance = (present - slopes @ design) ** 2 @ weights / (n - len(design) - 1)
        trend_z = slopes[-1] * lax.rsqrt(variance * inverse[-1, -1] + 1e-30)
        on_lags = slopes[:-1] * scale[0] / scale[1:]
        # One less the sum of the coefficients that the lagged differences would have.
        short_run = jnp.maximum(1 + on_lags @ jnp.arange(len(on_lags)), 0.05)
        rho_less_one = (on_lags.sum() - 1) / short_run
        has_unit_root = (n * rho_less_one > _DICKEY_FULLER) & (1 + rho_less_one > _LEAST_ROOT)
        return 2 * ndtr(-jnp.abs(trend_z)), has_unit_root

    return jax.vmap(test_variable, 1)(history, scale)


def placebo_inflation(innovations: Array, weights: Array, n: Array, lags: int) -> Array:
    """Return the factor, 1 or more, by which the chi-square of an absent lagged edge is inflated.

    If the model holds, ``innovations`` (m, r) are uncorrelated with those beyond its ``lags``, so
    those correlations are placebos. What shared volatility or hidden drivers do to them, they do at
    the shorter lags too. The factor is their upper quantile over a chi-square's; a few real effects
    at longer lags do not reach that quantile.
    """
    m = len(innovations)
    unit = unit_variance(innovations, weights) * jnp.sqrt(weights)[None]

    def chi_squares(lag: Array) -> Array:
        return n * (unit @ _delay(unit, lag).T) ** 2

    by_lag = lax.map(chi_squares, lags + 1 + jnp.arange(FURTHER_LAGS))
    placebos = by_lag[:, ~np.eye(m, dtype=bool)].ravel()
    rank = max(len(placebos) // 100, 2 * m)
    ratio = lax.top_k(placebos, rank)[0][-1] / scipy.special.chdtri(1, rank / len(placebos))
    return jnp.where(ratio > 1 + 2 / rank**0.5, ratio, 1)


def _delay(series: Array, lag: Array) -> Array:
    """Return ``series`` (m, r) as it was ``lag`` steps earlier, with zeros before its start."""
    return jnp.roll(series, lag, axis=1) * (jnp.arange(series.shape[1]) >= lag)[None]
