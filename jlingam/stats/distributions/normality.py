"""A test of Gaussianity."""

import jax.numpy as jnp
from jax import Array

from jlingam.stats.scaling import average, unit_variance

FEWEST_ROWS = 8


def gaussian_p_value(columns: Array, weights: Array | None, size: Array | int) -> Array:
    """Test each of ``columns`` (m, r) by D'Agostino and Pearson's K^2: p-values (m,).

    Skewness and kurtosis are each transformed to be nearly standard normal at this sample ``size``.
    """
    n = jnp.maximum(jnp.asarray(size, float), FEWEST_ROWS)
    unit = unit_variance(columns, weights)

    skew = average(unit**3, weights) * jnp.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    # The skewness's own excess kurtosis, and W^2 - 1, in forms that float32 resolves at any n.
    peakedness = 36 * (n - 7) / (n - 2) * (n**2 + 2 * n - 5) / ((n + 5) * (n + 7) * (n + 9))
    w2 = 2 * peakedness / (jnp.sqrt(4 + 2 * peakedness) + 2)
    skew_z = jnp.arcsinh(skew * jnp.sqrt(w2 / 2)) / jnp.sqrt(jnp.log1p(w2) / 2)

    spread = jnp.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 3) * (n + 5))) / (n + 1)
    excess = (average(unit**4, weights) - 3 * (n - 1) / (n + 1)) / spread
    lean = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    lean *= jnp.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / lean * (2 / lean + jnp.sqrt(1 + 4 / lean**2))
    root = jnp.cbrt((1 - 2 / a) / (1 + excess * jnp.sqrt(2 / (a - 4))))
    kurtosis_z = (1 - 2 / (9 * a) - root) / jnp.sqrt(2 / (9 * a))
    return jnp.exp(-(skew_z**2 + kurtosis_z**2) / 2)
