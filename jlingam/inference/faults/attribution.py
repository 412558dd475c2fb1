"""How the changes in the variables' noises add up to the changes in the variables."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.effects import path_sums
from jlingam.stats.regression.changes import Changes, Rows

_CHANGED = 3  # standard errors, for a variable to count as changed


def attribute_changes(found: Changes, faulty: Rows) -> tuple[Array, Array]:
    """Return the ``contributions`` and ``explains`` (m, m) of `RootCauses`, in standard units.

    With A = (I - B_0)^-1, noise j adds A_ij mean(e_j) to the mean of i, and A_ij^2 times the growth
    of e_j^2 to its mean square. In a series, its part of the rows follows
    P_t = A (diag(e_t) + sum_k B_k P_(t-k)), and is averaged over them.
    """
    m, c = found.slopes.shape
    mixing = path_sums(found.slopes[:, :m]) + jnp.eye(m)
    values, seen = faulty.values[:m], faulty.seen[:m]
    k = jnp.maximum(seen.sum(axis=1), 1)

    def advance(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
        past, total = carry
        now = mixing @ (found.slopes[:, m:] @ past + jnp.diag(found.residuals[:, t]))
        total += jnp.where(seen[:, t, None], now, 0)
        return (jnp.vstack([now, past[:-m]]), total), None

    if c == m:
        parts = mixing * (found.residuals.sum(axis=1) / k)[None]
    else:
        start = jnp.zeros((c - m, m)), jnp.zeros((m, m))
        (_, total), _ = lax.scan(advance, start, jnp.arange(seen.shape[1]))
        parts = total / k[:, None]
    mean = values.sum(axis=1) / k
    by_mean = (jnp.abs(mean) * jnp.sqrt(k) > _CHANGED)[:, None] & (parts / mean[:, None] >= 0.5)
    growth = jnp.sum(values**2, axis=1) / k - 1
    noise_growth = jnp.sum(found.residuals**2, axis=1) / k - found.variance
    has_grown = growth * jnp.sqrt(k / 2) > _CHANGED
    by_spread = has_grown[:, None] & (mixing**2 * noise_growth[None] >= growth[:, None] / 2)
    return parts, (by_mean | by_spread) & ~jnp.eye(m, dtype=bool)
