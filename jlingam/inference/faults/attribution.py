"""How the changes in the variables' noises add up to the changes in the variables."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.effects import path_sums
from jlingam.stats.regression.changes import Changes, Rows

_CLEAR = 3  # standard errors, for a variable to count as changed


def attributed(found: Changes, faulty: Rows) -> tuple[Array, Array]:
    """Return how far each noise moved each mean (m, m), and where it explains a change."""
    m, c = found.slopes.shape
    at_once, seen = path_sums(found.slopes[:, :m]) + jnp.eye(m), faulty.seen[:m]
    k = jnp.maximum(seen.sum(axis=1), 1)
    if c == m:
        parts = at_once * (found.residuals.sum(axis=1) / k)[None]
    else:

        def advance(
            carry: tuple[Array, Array], step: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            """Follow each noise's own part (m, m) of the variables."""
            (earlier, total), (noises, is_seen) = carry, step
            now = at_once @ (found.slopes[:, m:] @ earlier + jnp.diag(noises))
            return (
                jnp.vstack([now, earlier[: c - 2 * m]]),
                total + jnp.where(is_seen[:, None], now, 0),
            ), None

        start = jnp.zeros((c - m, m)), jnp.zeros((m, m))
        parts = lax.scan(advance, start, (found.residuals.T, seen.T))[0][1] / k[:, None]
    mean, square = (jnp.sum(faulty.values[:m] ** power, axis=1) / k for power in (1, 2))
    by_mean = (jnp.abs(mean) * jnp.sqrt(k) > _CLEAR)[:, None] & (parts / mean[:, None] >= 0.5)
    excess = jnp.sum(found.residuals**2, axis=1) / k - found.variance
    has_grown = (square - 1) * jnp.sqrt(k / 2) > _CLEAR
    by_spread = has_grown[:, None] & (at_once**2 * excess[None] >= (square - 1)[:, None] / 2)
    return parts, (by_mean | by_spread) & ~jnp.eye(m, dtype=bool)
