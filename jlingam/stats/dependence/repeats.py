"""Duplicate rows, as a bad join leaves them, or weights that were written out as copies."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Fewer copies than so many rows, plus this fraction of all, change no verdict.
_FEWEST_COPIES = 5
_LEAST_FRACTION = 0.02
_TIMES_CHANCE = 5


def repeated_rows(values: Array, counted: Array) -> Array:
    """Return how many of the ``counted`` (r,) rows of ``values`` (r, m) copy another.

    It is 0 if they are few, or if ties within the columns would explain them.
    """
    hashes = jnp.where(counted, _row_hashes(values), np.uint32(2**32 - 1))
    hashes, rows = lax.sort_key_val(hashes, jnp.arange(len(values)))
    is_first = counted[rows] & jnp.append(True, hashes[1:] != hashes[:-1])
    n = counted.sum().astype(float)
    distinct = is_first.sum().astype(float)
    copies = n - distinct

    def expected_by_chance() -> Array:
        columns = jnp.sort(jnp.where(is_first[:, None], values[rows], jnp.nan), axis=0)
        ranks = jnp.arange(len(columns))[:, None]
        run_starts = lax.cummax(jnp.where(columns != jnp.roll(columns, 1, axis=0), ranks, 0))
        tie_chances = (2.0 * (ranks - run_starts).astype(float).sum(axis=0) + 1) / distinct**2
        # Dependent columns tie together, so the logs of all chances but the least count for half.
        return n**2 / 2 * jnp.sqrt(tie_chances.min() * tie_chances.prod())

    are_many = copies > _FEWEST_COPIES + _LEAST_FRACTION * n
    expected = lax.cond(are_many, expected_by_chance, lambda: n)
    return jnp.where(copies > _TIMES_CHANCE * expected, copies, 0).astype(int)


def _row_hashes(values: Array) -> Array:
    """Return a 31-bit hash (r,) of each row of ``values`` (r, m)."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
    odd = np.random.default_rng(0).integers(2**32, size=values.shape[1], dtype=np.uint32) | 1
    return jnp.sum((bits ^ bits >> 15) * odd[None], axis=1, dtype=jnp.uint32) >> 1
