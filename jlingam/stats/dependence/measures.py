"""Cheap measures of dependence and of direction, from nonlinear moments."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.runtime.compiling import compiled
from jlingam.runtime.workarounds import computed_after, matvec
from jlingam.stats.scaling import average, row_shares, unit_variance
from jlingam.stats.weights import centred_pair

_TINY = 1e-30


def tanh_correlation(
    x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None, standardize: bool = True
) -> Array:
    """Return |corr(tanh x, y)| + |corr(x, tanh y)|: equation 2 of Shimizu (2012).

    Args:
        x: (n,).
        y: (n,).
        weights: (n,), how much each row counts.
        standardize: scale x and y to variance 1 first. The paper does not.
    """
    pair, sample = centred_pair(x, y, weights)
    return _tanh_correlation(pair, sample.weights, standardize)


@compiled("standardize")
def _tanh_correlation(pair: tuple[Array, Array], weights: Array | None, standardize: bool) -> Array:
    x, y = (v - average(v, weights) for v in pair)
    return tanh_correlations(x, y[None], weights, standardize)[0]


def tanh_correlations(x: Array, others: Array, weights: Array | None, standardize: bool) -> Array:
    """Return `tanh_correlation` of ``x`` (n,) with each row of ``others`` (k, n), all centred."""
    shares = row_shares(len(x), weights)

    def scale_and_bent(rows: Array) -> tuple[Array, Array, Array]:
        """Return 1 / deviation (k,), tanh (k, n), and the latter's 1 / deviation (k,)."""
        scale = lax.rsqrt(average(rows**2, shares) + _TINY)
        bent = jnp.tanh(rows * scale[:, None] if standardize else rows)
        variance = average(bent**2, shares) - average(bent, shares) ** 2
        return scale, bent, lax.rsqrt(jnp.maximum(variance, _TINY))

    scale_x, bent_x, scale_bent_x = scale_and_bent(x[None])
    scale_y, bent_y, scale_bent_y = scale_and_bent(others)
    first = matvec(others, computed_after(shares * bent_x[0], bent_y))
    second = matvec(bent_y, shares * x)
    return jnp.abs(first) * scale_bent_x * scale_y + jnp.abs(second) * scale_x * scale_bent_y


def likelihood_ratio(x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Return the log-likelihood ratio per row of x -> y against y -> x; positive favours x -> y.

    It is H(y) + H(x | y) - H(x) - H(y | x), for standardised variables and regression residuals
    (Hyvärinen and Smith 2013). The arguments are those of `tanh_correlation`.
    """
    pair, sample = centred_pair(x, y, weights)
    return _likelihood_ratio(pair, sample.weights)


@compiled()
def _likelihood_ratio(pair: tuple[Array, Array], weights: Array | None) -> Array:
    x, y = (unit_variance(v, weights) for v in pair)
    gain = residual_negentropy_gain(x, y[None], weights, negentropy)[0]
    return negentropy(x, weights) - negentropy(y, weights) + gain


def residual_negentropy_gain(
    x: Array, others: Array, weights: Array | None, negentropy: Callable[..., Array]
) -> Array:
    """Return J(y | x) - J(x | y) for unit ``x`` (n,) and each unit row y of ``others`` (k, n)."""
    correlation = average(others * x[None], weights)[:, None]
    scale = lax.rsqrt(jnp.maximum(1 - correlation**2, 1e-12))
    both = jnp.stack([others - correlation * x[None], x[None] - correlation * others])
    forward, backward = negentropy(both * scale[None], weights)
    return forward - backward


def negentropy(unit: Array, weights: Array | None = None) -> Array:
    """Approximate how far below a Gaussian's the entropy of each row (..., n) lies.

    The rows are standardised. The constants are those of the maximum-entropy approximation.
    """
    size = jnp.abs(unit)
    log_cosh = size + jnp.log(1 + jnp.exp(-2 * size))
    even = average(log_cosh, weights) - (math.log(2) + 0.37457)
    odd = average(unit * jnp.exp(-(unit**2) / 2), weights)
    return 79.047 * even**2 + 7.4129 * odd**2
