"""The slight effects that a misfit leaves between many pairs, and a penalty that keeps them out."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.runtime.precision import rounding_ridge
from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning

_EM_STEPS = 50
_REAL_DENSITY = 0.5  # a real partial correlation is uniform from -1 to 1


def regress_on_earlier(gram: Array) -> tuple[Array, Array]:
    """Regress each column on all before it: the slopes (c, c), and their t^2 / n (c, c)."""
    is_constant = diagonal(gram) < 0.5
    whitener = invert_lower(
        cholesky(gram + jnp.diag(jnp.where(is_constant, 1, rounding_ridge(1e-5))))
    )
    squares = whitener**2
    ratios = jnp.tril(squares / jnp.maximum(squares.cumsum(axis=0) - squares, 1e-20), -1)
    return -whitener / diagonal(whitener)[:, None], ratios


def least_real_gain(gains: Array, counted: Array, freedom: Array, n: Array) -> Array:
    """Return the gain, in n rows, beyond which an effect is likelier real than slight; or 0.

    Each of the ``counted`` pairs' ``gains`` (k,) is about a squared partial correlation, with so
    many degrees of ``freedom``. These are fitted as a mixture of absent, slight and real effects,
    as in Efron's (2004) empirical null. The result is 0 unless the slight ones lower the AIC.
    """
    variances = 1 / freedom + np.array([0, tuning.SLIGHT_EFFECT**2])[:, None]
    heights = lax.rsqrt(2 * np.pi * variances)
    of_absent_and_slight = heights * jnp.exp(-gains[None] / (2 * variances))
    densities = jnp.vstack([of_absent_and_slight, jnp.full_like(gains, _REAL_DENSITY)])

    def em_step(_: Array, mixtures: Array) -> Array:
        return mixtures * ((counted[None] / (mixtures @ densities)) @ densities.T) / counted.sum()

    # Two mixtures at once: with slight effects, and without.
    mixtures = lax.fori_loop(0, _EM_STEPS, em_step, jnp.array([[1.0, 1, 1], [1, 0, 1]]))
    with_slight, without = 2 * jnp.log(mixtures @ densities) @ counted
    _, slight, real = mixtures[0]
    odds_at_zero = slight * heights[1, 0] / (real * _REAL_DENSITY + 1 / counted.sum())
    least = 2 * (1 + n * tuning.SLIGHT_EFFECT**2) * jnp.log(odds_at_zero)
    return jnp.where(with_slight - without > 2, least, 0)
