"""Tests of the ways in which regression residuals can fail to be independent noise."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jlingam.stats.scaling import unit_variance


def signs_and_sizes(unit: Array, weights: Array) -> Array:
    """Return a smooth sign and a smooth absolute value (m, 2, r) of standardised rows (m, r).

    Both are bounded, and then standardised.
    """
    return unit_variance(jnp.stack([jnp.tanh(unit), _smooth_abs(unit)], axis=1), weights)


def bounded_residuals(residuals: Array, weights: Array) -> Array:
    """Return the standardised tanh of standardised ``residuals`` (m, r), which resists outliers."""
    return unit_variance(jnp.tanh(unit_variance(residuals, weights)), weights)


def serial_p_value(residuals: Array, present: Array) -> Array:
    """Return p-values (m,) for no lag-1 autocorrelation in each of ``residuals`` (m, r).

    ``present`` (r,) is 1 in the rows that count, and 0 in the others.
    """
    bounded = bounded_residuals(residuals, present / present.sum())
    pairs = present[1:] * present[:-1]
    return _two_sided((bounded[:, 1:] * bounded[:, :-1]) @ pairs / jnp.sqrt(pairs.sum() + 1e-30))


def nonlinearity_p_value(residuals: Array, predictors: Array, weights: Array, n: Array) -> Array:
    """Return p-values (k, j) for each residual (k, r) being linear in each predictor (j, r).

    The residuals come from least squares on those predictors, and may be heteroscedastic. Each is
    tested for correlation with an even and an odd curve of the predictor.
    """
    unit = unit_variance(predictors, weights)

    def z_score(curve: Array) -> Array:
        curve = nonlinear_part(curve, unit, weights)
        # The larger of the robust variance and the plain one, since the first is noisy.
        robust = (residuals**2 * weights[None]) @ (curve**2).T
        variance = jnp.maximum(robust, (residuals**2 @ weights)[:, None]) + 1e-30
        return (residuals * weights[None]) @ curve.T * jnp.sqrt(n / variance)

    return _bonferroni(z_score(_smooth_abs(unit)), z_score(jnp.tanh(unit)))


def heteroscedasticity_p_value(
    residuals: Array, predictors: Array, weights: Array, n: Array
) -> Array:
    """Return p-values (k, j) for each residual (k, r) being homoscedastic in each predictor (j, r).

    As in Glejser's test, the residual's size, here log(1 + e^2) / 2, is tested for correlation with
    an odd and an even curve of the predictor.
    """
    noise = unit_variance(residuals, weights)
    sizes = jnp.log1p(noise**2) / 2
    unit_sizes = unit_variance(sizes, weights)
    # With skewed noise, an error in the fitted mean moves the sizes too, and adds to the variance.
    mean_derivative = (noise / (1 + noise**2)) @ weights
    influence = sizes - mean_derivative[:, None] * noise
    variance = influence**2 @ weights - (influence @ weights) ** 2
    inflation = jnp.maximum(variance / ((sizes * unit_sizes) @ weights + 1e-15) ** 2, 1)[:, None]

    def z_score(curve: Array) -> Array:
        correlation = (unit_sizes * weights[None]) @ unit_variance(curve, weights).T
        return correlation * jnp.sqrt(n / inflation)

    odd = jnp.tanh(unit_variance(predictors, weights) / 2)
    return _bonferroni(z_score(odd), z_score(odd**2))


def nonlinear_part(curves: Array, unit: Array, weights: Array) -> Array:
    """Return the standardised residual of each of ``curves`` (m, r) on that row of ``unit``."""
    return unit_variance(curves - ((curves * unit) @ weights)[:, None] * unit, weights)


def _smooth_abs(unit: Array) -> Array:
    """Return sqrt(1 + u^2), capped at |u| = 4 so that a few extreme rows cannot dominate."""
    return jnp.sqrt(1 + jnp.minimum(unit**2, 16))


def _bonferroni(first_z: Array, second_z: Array) -> Array:
    """Return twice the smaller of two p-values, which may exceed 1."""
    return 2 * _two_sided(jnp.maximum(jnp.abs(first_z), jnp.abs(second_z)))


def _two_sided(z: Array) -> Array:
    return 2 * ndtr(-jnp.abs(z))
