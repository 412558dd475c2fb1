"""Score tests of a DAG against one more arrow, or one hidden cause of a pair."""

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.stats.distributions.density import working_residual
from jlingam.stats.scaling import unit_variance


def pair_statistics(residuals: Array, weights: Array, n: Array, is_ancestor: Array) -> Array:
    """Return a chi-square (m, m) of about 4 degrees for each pair of a DAG's ``residuals`` (m, r).

    For residuals e with score functions psi, the log likelihood's slope is E[psi_i e_j] for an
    arrow j -> i, and E[psi_i psi_j] for a weak hidden cause of both. The fourth term is for sizes
    that vary together. ``is_ancestor`` (m, m) marks at [i, j] that j leads to i.
    """
    unit = unit_variance(residuals, weights)
    psi = jax.vmap(working_residual, (0, None, None))(unit, weights, n)

    def nonlinear_part(values: Array) -> Array:
        return values - (values @ weights)[:, None] - ((values * unit) @ weights)[:, None] * unit

    def chi_square(first: Array, second: Array) -> Array:
        # Half of the variance is the sample's own, so that a few extreme rows decide nothing.
        variances = (first**2 * weights[None]) @ second.T**2
        variances += jnp.outer(first**2 @ weights, second**2 @ weights)
        return 2 * n * ((first * weights[None]) @ second.T) ** 2 / (variances + 1e-30)

    curves, sizes = nonlinear_part(psi), nonlinear_part(jnp.sqrt(1 + unit**2))
    # Least squares leaves some of an ancestor in a residual. That does not move the mean of
    # psi - e, whose mean derivative is zero (Hausman 1978).
    arrows = jnp.where(is_ancestor, chi_square(psi - unit, unit), chi_square(curves, unit))
    statistics = arrows + arrows.T + chi_square(curves, curves) + chi_square(sizes, sizes)
    return jnp.where(jnp.eye(len(unit), dtype=bool), 0, statistics)
