"""Resamples with replacement, of any size, at one array shape."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def draw_rows(seed: Array, n: int, positions: Array) -> Array:
    """Return the rows, from 0 to n - 1, at ``positions`` (k,) in the resample of ``seed`` (2,).

    A multiscale bootstrap takes tens of millions of draws, and on a CPU JAX's generator would cost
    as much as the fits. So it only makes the seeds, and each draw is a keyed hash of its position.
    """

    def mix(bits: Array) -> Array:  # the finaliser of MurmurHash3
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
        return bits ^ (bits >> 16)

    bits = mix(mix(positions.astype(jnp.uint32) + seed[0]) ^ seed[1])
    return (bits % jnp.uint32(n)).astype(jnp.int32)


def resample_seeds(key: Array, replicates: Array) -> Array:
    """Return the seeds (k, 2) of the numbered ``replicates`` (k,)."""
    return jax.vmap(lambda q: jax.random.bits(jax.random.fold_in(key, q), (2,), jnp.uint32))(
        replicates
    )


def listed_rows(columns: Array, seeds: Array, positions: Array) -> Array:
    """Gather ``positions`` (r,) of the resamples of ``seeds`` (k, 2): (m, n) -> (k, m, r)."""
    m, n = columns.shape
    rows = jax.vmap(lambda seed: draw_rows(seed, n, positions))(seeds)
    flat = rows[:, None, :] + n * jnp.arange(m)[None, :, None]
    return columns.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_weights(seeds: Array, n: int, size: Array) -> Array:
    """Return each row's share (k, n) of the ``size`` draws of each of ``seeds`` (k, 2)."""
    count = len(seeds)

    def add_draws(block: Array, total: Array) -> Array:
        positions = block * n + jnp.arange(n)
        rows = jax.vmap(lambda seed: draw_rows(seed, n, positions))(seeds)
        flat = rows + n * jnp.arange(count)[:, None]
        drawn = jnp.broadcast_to(jnp.where(positions < size, 1.0, 0.0), (count, n))
        return total.at[flat.ravel()].add(
            drawn.ravel(), mode="promise_in_bounds", wrap_negative_indices=False
        )

    total = lax.fori_loop(0, -(-size // n), add_draws, jnp.zeros(count * n))
    return total.reshape(count, n) / size
