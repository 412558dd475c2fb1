"""Score tests of a DAG against one more arrow, or one hidden cause of a pair."""

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.stats.distributions.density import working_residual
from jlingam.stats.scaling import unit_variance


def score_statistics(residuals: Array, weights: Array, n: Array) -> Array:
    """Return the larger chi-square (m, m), of one degree, of two tests of each ordered pair.

    For ``residuals`` e (m, r) with score functions psi, the log likelihood's slope is
    E[psi_i e_j] for an arrow j -> i, and E[psi_i psi_j] for a weak hidden cause of both. A DAG has
    edges enough to leave its residuals uncorrelated, so only the nonlinear part of psi is used.
    """
    m, unit = len(residuals), unit_variance(residuals, weights)
    psi = jax.vmap(working_residual, (0, None, None))(unit, weights, n)
    curves = unit_variance(psi - ((psi * unit) @ weights)[:, None] * unit, weights)
    both = jnp.vstack([unit, curves])
    means = (curves * weights[None]) @ both.T
    # The sample's own variance, so that a few extreme rows decide nothing.
    variances = (curves**2 * weights[None]) @ both.T**2
    statistics = n * means**2 / (variances + 1e-30)
    return jnp.where(jnp.eye(m, dtype=bool), 0, statistics.reshape(m, 2, m).max(axis=1))
