"""Resamples with replacement, of any size, at one array shape."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import pooled
from jlingam.runtime.workarounds import add_at, remainder
from jlingam.stats.distributions.normality import FEWEST_ROWS


def draw_rows(seed: Array, n: Array | int, positions: Array) -> Array:
    """Return the rows, from 0 to n - 1, at ``positions`` (k,) in the resample of ``seed`` (2,).

    A multiscale bootstrap takes tens of millions of draws, and on a CPU JAX's generator would cost
    as much as the fits. So it only makes the seeds, and each draw is a keyed hash of its position.
    """

    def mix(bits: Array) -> Array:  # the finaliser of MurmurHash3
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
        return bits ^ (bits >> 16)

    bits = mix(mix(positions.astype(jnp.uint32) + seed[0]) ^ seed[1])
    return remainder(bits, jnp.asarray(n, jnp.uint32)).astype(jnp.int32)


def resample_seed(key: Array, replicate: Array | int) -> Array:
    """Return the seed (2,) of a numbered ``replicate``."""
    return jax.random.bits(jax.random.fold_in(key, replicate), (2,), jnp.uint32)


def vectorisable_key(key: Array) -> Array:
    """Return a threefry key, whose draws under ``vmap`` are those that it gives one at a time."""
    if str(key.dtype) == "key<fry>":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def row_weights(seed: Array, length: int, n: Array | int, size: Array | int) -> Array:
    """Return the fraction (length,) of ``size`` draws that fall on each of the first ``n`` rows."""

    def for_stack(shared: tuple[Array, Array], seeds: Array) -> Array:
        return stacked_row_weights(seeds, length, *shared)

    return pooled(for_stack)((jnp.asarray(n), jnp.asarray(size)), seed)


def stacked_row_weights(seeds: Array, length: int, n: Array, size: Array) -> Array:
    """As `row_weights`, for ``seeds`` (k, 2): (k, length)."""
    return _draw_counts(lambda seed, positions: draw_rows(seed, n, positions), seeds, length, size)


def block_weights(seed: Array, length: int, n: Array | int, size: Array | int, run: Array) -> Array:
    """As `row_weights`, for the circular block bootstrap, with blocks of ``run`` rows."""

    def draw(seed: Array, positions: Array) -> Array:
        return ((draw_rows(seed, n, positions // run) + positions % run) % n).astype(jnp.int32)

    return _draw_counts(draw, seed[None], length, jnp.asarray(size))[0]


def stratified_weights(seed: Array, source: Array, sizes: Array, size: Array | int) -> Array:
    """As `row_weights`, for tables of ``sizes`` (g,) end to end, each drawn from in proportion.

    ``source`` (length,) gives each row's table. A table of a few rows would then come back nearly
    the same every time, so if there is one, all the rows are drawn from as one table.
    """
    n = sizes.sum()
    starts, is_pooled = jnp.cumsum(sizes) - sizes, sizes.min() < FEWEST_ROWS

    def draw(seed: Array, positions: Array) -> Array:
        table = source[jnp.minimum(((positions + 0.5) * (n / size)).astype(int), n - 1)]
        start, rows = jnp.where(is_pooled, 0, starts[table]), jnp.where(is_pooled, n, sizes[table])
        return (start + draw_rows(seed, rows, positions)).astype(jnp.int32)

    return _draw_counts(draw, seed[None], len(source), jnp.asarray(size))[0]


def _draw_counts(
    draw: Callable[[Array, Array], Array], seeds: Array, length: int, size: Array
) -> Array:
    """Return the fraction (k, length) of ``size`` draws on each row, for ``seeds`` (k, 2).

    ``draw(seed, positions)`` gives rows. It is called on ``length`` positions at a time, so that
    the size need not be static.
    """

    def add_draws(block: Array, counts: Array) -> Array:
        positions = block * length + jnp.arange(length)
        rows = jax.vmap(draw, (0, None))(seeds, positions)
        drawn = jnp.broadcast_to(jnp.where(positions < size, 1.0, 0.0), rows.shape)
        return add_at(counts, rows, drawn)

    blocks = -(-size // length)  # rounded up
    return lax.fori_loop(0, blocks, add_draws, jnp.zeros((len(seeds), length))) / size


def even_subsample(columns: Array, weights: Array, size: int) -> tuple[Array, Array, Array]:
    """Take ``size`` rows at even steps in the order of their sums, so not by their position.

    Returns:
        The ``columns`` (m, r) in those rows, centred; their ``weights`` (r,) or (m, r) there; and
        what fraction they are of the rows with weight.
    """
    has_weight = jnp.atleast_2d(weights > 0).any(axis=0)
    count, places = has_weight.sum(), jnp.arange(size)
    ranked = jnp.argsort(jnp.where(has_weight, jnp.ones(len(columns)) @ columns, jnp.inf))
    rows = ranked[((places + 0.5) * jnp.maximum(count / size, 1)).astype(int)]
    kept = weights[..., rows] / weights[..., rows].sum(axis=-1, keepdims=True)
    means = jnp.sum(columns[:, rows] * jnp.atleast_2d(kept), axis=1, keepdims=True)
    return columns[:, rows] - means, kept, jnp.minimum(size / count, 1)
