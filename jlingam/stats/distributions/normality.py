"""A test of Gaussianity."""

import jax.numpy as jnp
from jax import Array

from jlingam.stats.scaling import average, unit_variance

FEWEST_ROWS = 8


def gaussian_p_value(columns: Array, weights: Array | None, size: Array | int) -> Array:
    """Return p-values (m,) for each of ``columns`` (m, r) being Gaussian, at this sample ``size``.

    D'Agostino and Pearson's K^2 is the sum of two squared z-scores, for skewness and for kurtosis,
    and is chi-square with two degrees of freedom.
    """
    n = jnp.maximum(jnp.asarray(size, float), FEWEST_ROWS)
    unit = unit_variance(columns, weights)
    skewness_z = _skewness_z(average(unit**3, weights), n)
    kurtosis_z = _kurtosis_z(average(unit**4, weights), n)
    return jnp.exp(-(skewness_z**2 + kurtosis_z**2) / 2)


def _skewness_z(skewness: Array, n: Array) -> Array:
    """Transform a sample skewness to be nearly standard normal (D'Agostino 1970)."""
    y = skewness * jnp.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    # The paper's beta_2 - 3 and W^2 - 1, in forms that float32 resolves at any n.
    excess = 36 * (n - 7) / (n - 2) * (n**2 + 2 * n - 5) / ((n + 5) * (n + 7) * (n + 9))
    w2_less_one = 2 * excess / (jnp.sqrt(4 + 2 * excess) + 2)
    return jnp.arcsinh(y * jnp.sqrt(w2_less_one / 2)) / jnp.sqrt(jnp.log1p(w2_less_one) / 2)


def _kurtosis_z(kurtosis: Array, n: Array) -> Array:
    """Transform a sample kurtosis to be nearly standard normal (Anscombe and Glynn 1983)."""
    null_deviation = jnp.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 3) * (n + 5))) / (n + 1)
    x = (kurtosis - 3 * (n - 1) / (n + 1)) / null_deviation
    null_skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    null_skewness *= jnp.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / null_skewness * (2 / null_skewness + jnp.sqrt(1 + 4 / null_skewness**2))
    cube_root = jnp.cbrt((1 - 2 / a) / (1 + x * jnp.sqrt(2 / (a - 4))))
    return (1 - 2 / (9 * a) - cube_root) / jnp.sqrt(2 / (9 * a))
