"""A test of Gaussianity."""

import math

import jax.numpy as jnp
from jax import Array

from jlingam.stats.arrays import standardized

FEWEST_ROWS = 8


def gaussian_p_value(values: Array) -> Array:
    """Test each column of ``values`` (n, m) by D'Agostino and Pearson's K^2: p-values (m,).

    Skewness and kurtosis are each transformed to be nearly standard normal at this n.
    """
    n = float(len(values))
    unit = standardized(values)

    skew = (unit**3).mean(axis=0) * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    peakedness = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3)
    peakedness /= (n - 2) * (n + 5) * (n + 7) * (n + 9)
    w2 = math.sqrt(2 * (peakedness - 1)) - 1
    skew_z = jnp.arcsinh(skew * math.sqrt((w2 - 1) / 2)) / math.sqrt(math.log(w2) / 2)

    spread = math.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    excess = ((unit**4).mean(axis=0) - 3 * (n - 1) / (n + 1)) / spread
    lean = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    lean *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / lean * (2 / lean + math.sqrt(1 + 4 / lean**2))
    root = jnp.cbrt((1 - 2 / a) / (1 + excess * math.sqrt(2 / (a - 4))))
    kurtosis_z = (1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a))
    return jnp.exp(-(skew_z**2 + kurtosis_z**2) / 2)
