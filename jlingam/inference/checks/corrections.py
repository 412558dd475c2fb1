"""Corrections for many tests.

Each takes p-values of any shape, and optionally a mask of those that count as tests. It returns
adjusted p-values, to be compared with the level as they are; those outside the mask become 1.
Below, p_k is the k-th smallest of K.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def bonferroni(p_value: ArrayLike, tested: ArrayLike | None = None) -> Array:
    """Control the chance of any false rejection: K p_k."""
    return _adjust(p_value, tested, lambda p, rank, count: p * count)


def holm(p_value: ArrayLike, tested: ArrayLike | None = None) -> Array:
    """Control the chance of any false rejection: the maximum of (K + 1 - j) p_j over j <= k."""
    return _adjust(p_value, tested, lambda p, rank, count: lax.cummax(p * (count + 1 - rank)))


def hochberg(p_value: ArrayLike, tested: ArrayLike | None = None) -> Array:
    """As `holm` with the minimum over j >= k, for independent or positively dependent tests."""
    return _adjust(p_value, tested, lambda p, rank, count: _step_up(p * (count + 1 - rank), p))


def benjamini_hochberg(p_value: ArrayLike, tested: ArrayLike | None = None) -> Array:
    """Control the false discovery rate: the minimum of K p_j / j over j >= k."""
    return _adjust(p_value, tested, lambda p, rank, count: _step_up(p * count / rank, p))


def _step_up(scaled: Array, ascending: Array) -> Array:
    return lax.cummin(jnp.where(jnp.isfinite(ascending), scaled, jnp.inf), reverse=True)


def _adjust(
    p_value: ArrayLike, tested: ArrayLike | None, rule: Callable[[Array, Array, Array], Array]
) -> Array:
    """Apply ``rule`` to the ascending p-values, their ranks from 1, and the number of tests."""
    p = jnp.asarray(p_value, dtype=float)
    mask = jnp.ones(p.shape, bool) if tested is None else jnp.broadcast_to(tested, p.shape)
    keys = jnp.where(mask, p, jnp.inf).ravel()
    order = jnp.argsort(keys)
    adjusted = rule(keys[order], jnp.arange(1.0, p.size + 1), mask.sum())[jnp.argsort(order)]
    return jnp.where(mask, jnp.where(jnp.isnan(p), p, jnp.minimum(adjusted.reshape(p.shape), 1)), 1)
