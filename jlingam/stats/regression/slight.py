"""The slight effects that a misfit leaves between many pairs, and the price that keeps them out."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.runtime.precision import steadying
from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning

_EM_STEPS = 50


def on_all_earlier(gram: Array) -> tuple[Array, Array]:
    """Regress each column on all before it: the slopes (c, c), and their t^2 over the rows."""
    steadied = gram + jnp.diag(jnp.where(diagonal(gram) < 0.5, 1, steadying(1e-5)))
    whitener = invert_lower(cholesky(steadied))
    squares = whitener**2
    ratios = jnp.tril(squares / lax.max(squares.cumsum(axis=0) - squares, 1e-20), -1)
    return -whitener / diagonal(whitener)[:, None], ratios


def least_real_gain(gains: Array, counted: Array, freedom: Array, n: Array) -> Array:
    """Return the gain, in n rows, beyond which an effect is likelier real than slight; or 0.

    Each of the ``counted`` pairs' ``gains`` (k,) is about a squared partial correlation, with so
    many degrees of ``freedom``. These are fitted as a mixture of absent, slight and real effects,
    as in Efron's (2004) empirical null. The result is 0 unless the slight ones pay
    Akaike's price for their share.
    """
    variances = 1 / freedom + np.array([0, tuning.SLIGHT_EFFECT**2])[:, None]
    heights = lax.rsqrt(2 * np.pi * variances)
    densities = jnp.vstack([heights * jnp.exp(-gains[None] / (2 * variances)), 0 * gains + 0.5])

    def improve(_: Array, mixtures: Array) -> Array:
        return mixtures * ((counted[None] / (mixtures @ densities)) @ densities.T) / counted.sum()

    mixtures = lax.fori_loop(0, _EM_STEPS, improve, jnp.array([[1.0, 1, 1], [1, 0, 1]]))
    with_slight, without = 2 * jnp.log(mixtures @ densities) @ counted
    odds = mixtures[0, 1] * heights[1, 0] / (mixtures[0, 2] / 2 + 1 / counted.sum())
    least = 2 * (1 + n * tuning.SLIGHT_EFFECT**2) * jnp.log(odds)
    return jnp.where(with_slight - without > 2, least, 0)
