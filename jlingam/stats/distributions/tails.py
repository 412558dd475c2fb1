"""Tail probabilities whose derivatives stay finite where a test has nothing to say."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammaincc


def chi_square_tail(statistic: Array, df: Array | float) -> Array:
    """Return P(chi-square with ``df`` degrees of freedom > ``statistic``); 1 if ``df`` is 0."""
    is_trivial = (statistic <= 0) | (df <= 0)
    shape = jnp.where(is_trivial, 1.0, df / 2)
    x = jnp.where(is_trivial, 1.0, statistic / 2)
    return jnp.where(is_trivial, 1, gammaincc(shape, x))


def student_tails(statistic: Array, df: Array) -> Array:
    """Return P(|t| > |``statistic``|) for Student's t with ``df`` degrees of freedom."""
    return betainc(df / 2, 0.5, df / (df + statistic**2))
