"""Measures of dependence and of causal direction for a pair of variables, from nonlinear moments.

Regressing an effect on its cause leaves a residual that is independent of the cause. With
non-Gaussian noise, the reverse regression leaves one that is uncorrelated but dependent. These
measures see that difference in a few passes over the rows, so a search can afford every pair.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.runtime.compiling import compiled
from jlingam.runtime.workarounds import computed_after, matvec
from jlingam.stats.scaling import average, unit_variance, weights_or_equal
from jlingam.stats.weights import centred_pair

_TINY = 1e-30

# The constants of `negentropy` (Hyvärinen and Smith 2013).
_K1 = 79.047
_K2 = 7.4129
_GAUSSIAN_LOG_COSH = 0.37457  # E log cosh v, for a standard normal v


def likelihood_ratio(x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Return the log-likelihood ratio per row of x -> y against y -> x; positive favours x -> y.

    It is H(y) + H(x | y) - H(x) - H(y | x), where H is the entropy of a standardised variable, and
    y | x is the residual of regressing y on x (Hyvärinen and Smith 2013).

    Args:
        x: (n,).
        y: (n,).
        weights: (n,), how much each row counts.
    """
    (x, y), sample = centred_pair(x, y, weights)
    return _likelihood_ratio(x, y, sample.weights)


@compiled()
def _likelihood_ratio(x: Array, y: Array, weights: Array | None) -> Array:
    x, y = unit_variance(x, weights), unit_variance(y, weights)
    # Each entropy is a Gaussian's less a negentropy, and the four Gaussian terms cancel.
    of_residuals = residual_negentropy_gain(x, y[None], weights, negentropy)[0]
    return negentropy(x, weights) - negentropy(y, weights) + of_residuals


def residual_negentropy_gain(
    x: Array, others: Array, weights: Array | None, negentropy: Callable[..., Array]
) -> Array:
    """Return J(y | x) - J(x | y) (k,), for ``x`` (n,) and each row y of ``others`` (k, n).

    All are standardised. So is the residual y | x = (y - rho x) / sqrt(1 - rho^2), where rho is the
    correlation of x and y. J is ``negentropy(residuals, weights)``.
    """
    rho = average(others * x[None], weights)[:, None]
    scale = lax.rsqrt(jnp.maximum(1 - rho**2, 1e-12))
    residuals = jnp.stack([others - rho * x[None], x[None] - rho * others])
    y_given_x, x_given_y = negentropy(residuals * scale[None], weights)
    return y_given_x - x_given_y


def negentropy(u: Array, weights: Array | None = None) -> Array:
    """Return how far the entropy of each standardised row of ``u`` (..., n) is below a Gaussian's.

    This is the maximum-entropy approximation of Hyvärinen (1998),

        J(u) = k1 (E log cosh u - E log cosh v)^2 + k2 (E u exp(-u^2 / 2))^2,

    for a standard normal v. The first term sees heavy or light tails, and the second skewness.
    """
    size = jnp.abs(u)
    log_2_cosh = size + jnp.log(1 + jnp.exp(-2 * size))  # cosh itself would overflow
    tails = average(log_2_cosh, weights) - (math.log(2) + _GAUSSIAN_LOG_COSH)
    asymmetry = average(u * jnp.exp(-(u**2) / 2), weights)
    return _K1 * tails**2 + _K2 * asymmetry**2


def tanh_correlation(
    x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None, standardize: bool = True
) -> Array:
    """Return |corr(tanh x, y)| + |corr(x, tanh y)|: equation 2 of Shimizu (2012).

    It is near zero for independent variables, but seldom for those that are only uncorrelated.

    Args:
        x: (n,).
        y: (n,).
        weights: (n,), how much each row counts.
        standardize: scale x and y to variance 1 first. The paper does not.
    """
    (x, y), sample = centred_pair(x, y, weights)
    return _tanh_correlation(x, y, sample.weights, standardize)


@compiled("standardize")
def _tanh_correlation(x: Array, y: Array, weights: Array | None, standardize: bool) -> Array:
    x, y = x - average(x, weights), y - average(y, weights)
    return tanh_correlations(x, y[None], weights, standardize)[0]


def tanh_correlations(x: Array, others: Array, weights: Array | None, standardize: bool) -> Array:
    """Return the `tanh_correlation` (k,) of ``x`` (n,) with each row of ``others`` (k, n).

    All are centred, so a covariance with one of them is a mean product.
    """
    row_weights = weights_or_equal(len(x), weights)

    def tanh_and_scales(rows: Array) -> tuple[Array, Array, Array]:
        """Return tanh of ``rows`` (k, n), then 1 / sd (k,) of the rows and of their tanh."""
        scale = lax.rsqrt(average(rows**2, row_weights) + _TINY)
        tanh = jnp.tanh(rows * scale[:, None] if standardize else rows)
        variance = average(tanh**2, row_weights) - average(tanh, row_weights) ** 2
        return tanh, scale, lax.rsqrt(jnp.maximum(variance, _TINY))

    tanh_x, scale_x, scale_tanh_x = tanh_and_scales(x[None])
    tanh_y, scale_y, scale_tanh_y = tanh_and_scales(others)
    cov_tanh_x_with_y = matvec(others, computed_after(row_weights * tanh_x[0], tanh_y))
    cov_x_with_tanh_y = matvec(tanh_y, row_weights * x)
    return (
        jnp.abs(cov_tanh_x_with_y) * scale_tanh_x * scale_y
        + jnp.abs(cov_x_with_tanh_y) * scale_x * scale_tanh_y
    )
