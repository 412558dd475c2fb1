"""Tail probabilities whose derivatives stay finite where a test has nothing to say."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc


def chi_square_tail(statistic: Array, df: Array | float) -> Array:
    """Return the chance of exceeding ``statistic``; 1 with no degrees of freedom."""
    is_trivial = (statistic <= 0) | (df <= 0)
    shape, x = (jnp.where(is_trivial, 1.0, value / 2) for value in (df, statistic))
    return jnp.where(is_trivial, 1, gammaincc(shape, x))
