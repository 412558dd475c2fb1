"""How residuals depart from independent noise: a test of each cause."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jlingam.stats.scaling import unit_variance


def signs_and_sizes(unit: Array, shares: Array) -> Array:
    """Return two bounded features (m, 2, r) of standardised rows (m, r), standardised too."""
    return unit_variance(jnp.stack([jnp.tanh(unit), _size(unit)], axis=1), shares)


def serial_p_value(residuals: Array, present: Array) -> Array:
    """Test each row of ``residuals`` (m, r) for correlation between ``present`` (r,) neighbours."""
    bounded = jnp.tanh(unit_variance(residuals, present / present.sum()))
    bounded = unit_variance(bounded, present / present.sum())
    pairs = present[1:] * present[:-1]
    return _two_sided((bounded[:, 1:] * bounded[:, :-1]) @ pairs / jnp.sqrt(pairs.sum() + 1e-30))


def bend_p_value(residuals: Array, predictors: Array, shares: Array, n: Array) -> Array:
    """Test each residual (k, r) for a mean that curves with each of ``predictors`` (j, r): (k, j).

    The residuals come from least squares on those predictors, and their spread may change.
    """
    unit = unit_variance(predictors, shares)

    def z_score(curve: Array) -> Array:
        curve = _apart_from(curve, unit, shares)
        # The larger of the robust variance and the plain one, since the first is noisy.
        robust = (residuals**2 * shares[None]) @ (curve**2).T
        variance = jnp.maximum(robust, (residuals**2 @ shares)[:, None]) + 1e-30
        return (residuals * shares[None]) @ curve.T * jnp.sqrt(n / variance)

    return 2 * _two_sided(jnp.maximum(*(jnp.abs(z_score(f(unit))) for f in (_size, jnp.tanh))))


def spread_p_value(residuals: Array, predictors: Array, shares: Array, n: Array) -> Array:
    """As `bend_p_value`, for a spread that changes with each predictor or with its size."""
    noise, unit = unit_variance(residuals, shares), unit_variance(predictors, shares)
    sizes = jnp.log1p(noise**2) / 2
    # With skewed noise, an error in the fitted mean moves the sizes too.
    drift = (noise / (1 + noise**2)) @ shares
    plain = unit_variance(sizes, shares)
    corrected = sizes - drift[:, None] * noise
    variance = corrected**2 @ shares - (corrected @ shares) ** 2
    inflation = jnp.maximum(variance / ((sizes * plain) @ shares + 1e-15) ** 2, 1)[:, None]

    def z_score(curve: Array) -> Array:
        return (plain * shares[None]) @ unit_variance(curve, shares).T * jnp.sqrt(n / inflation)

    curves = (jnp.tanh(unit / 2), jnp.tanh(unit / 2) ** 2)
    return 2 * _two_sided(jnp.maximum(*(jnp.abs(z_score(curve)) for curve in curves)))


def _size(unit: Array) -> Array:
    """A smooth absolute value, which a few extreme rows cannot dominate."""
    return jnp.sqrt(1 + jnp.minimum(unit**2, 16))


def _apart_from(values: Array, unit: Array, shares: Array) -> Array:
    """Regress each row of ``unit`` out of that of ``values``, and standardise."""
    return unit_variance(values - ((values * unit) @ shares)[:, None] * unit, shares)


def _two_sided(z: Array) -> Array:
    return 2 * ndtr(-jnp.abs(z))
