"""Rows that are copies of others, as a bad join or a weight spelt out leaves them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FEWEST, _LEAST_SHARE = 5, 0.02  # fewer copies change no verdict
_BEYOND_CHANCE = 5


def repeated_rows(values: Array, counted: Array) -> Array:
    """Count the ``counted`` (r,) rows of ``values`` (r, m) that repeat another beyond chance."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
    odd = np.random.default_rng(0).integers(2**32, size=values.shape[1], dtype=np.uint32) | 1
    hashes = jnp.sum((bits ^ bits >> 15) * odd[None], axis=1, dtype=jnp.uint32) >> 1
    ranked, rows = lax.sort_key_val(
        jnp.where(counted, hashes, ~np.uint32(0)), jnp.arange(len(bits))
    )
    is_first = counted[rows] & jnp.append(True, ranked[1:] != ranked[:-1])
    n, distinct = 1.0 * counted.sum(), 1.0 * is_first.sum()

    def by_chance() -> Array:
        """Coarse columns tie often, and dependent ones together: all but one count for half."""
        columns = jnp.sort(jnp.where(is_first[:, None], values[rows], jnp.nan), axis=0)
        places = jnp.arange(len(columns))[:, None]
        starts = lax.cummax(jnp.where(columns != jnp.roll(columns, 1, axis=0), places, 0))
        ties = (2.0 * (places - starts).astype(float).sum(axis=0) + 1) / distinct**2
        return n**2 / 2 * jnp.sqrt(ties.min() * ties.prod())

    is_many = n - distinct > _FEWEST + _LEAST_SHARE * n
    expected = lax.cond(is_many, by_chance, lambda: n)
    return jnp.where(n - distinct > _BEYOND_CHANCE * expected, n - distinct, 0).astype(int)
