"""FastICA on many resamples of one table, with one compilation for every resample size."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import Status, status_if
from jlingam.runtime.lanes import pooled, run_queue
from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.runtime.workarounds import small_matmul
from jlingam.stats.contrasts import Contrast, mappable
from jlingam.stats.ica.rotation import (
    AscentOptions,
    JobData,
    Optimum,
    Sums,
    best_rotations,
    lanes_for,
)
from jlingam.stats.resampling import draw_rows, stacked_row_weights

# Short resamples, of up to about half the table's rows, are gathered into this many blocks.
_BLOCKS = 4
# Rounding leaves about the square root of float32's precision in a singular Cholesky pivot.
_SINGULAR_PIVOT = 3e-3


def separate_resample(
    sources: Array, n: Array, seed: Array, size: Array, starts: Array, search: AscentOptions
) -> tuple[Optimum, Array, Array, Array]:
    """Run FastICA on a resample of a table that has already been separated.

    The table's own solution is one start, and ``starts`` follow until one of them confirms the
    best optimum so far. A resample on which ICA is unstable therefore gets every start.

    Args:
        sources: (m, r), the table's independent components.
        n: how many of the r rows to draw from.
        seed: (2,), which resample to draw.
        size: the rows in a resample.
        starts: (k, m, m) random rotations.
        search: the settings of one start.

    Returns:
        The best rotation; the whitener (m, m) of ``sources`` that it follows; their covariance
        (m, m) in the resample; and a status.
    """
    solve = pooled(functools.partial(_separate, search=search))
    shared = sources, jnp.asarray(n), jnp.asarray(size), mappable(search.contrast)
    return solve(shared, seed, starts)


def _separate(
    shared: tuple[Array, Array, Array, Contrast], seeds: Array, starts: Array, search: AscentOptions
) -> tuple[Optimum, Array, Array, Array]:
    """`separate_resample` for stacks of ``seeds`` (jobs, 2) and ``starts`` (jobs, k, m, m)."""
    sources, n, size, contrast = shared
    m, count = len(sources), len(seeds)
    # With a row of ones, centring and whitening a resample is one matrix and copies no data.
    data = _resamples(jnp.vstack([sources, jnp.ones_like(sources[:1])]), n, seeds, size)
    moments = _second_moments(data, count, m + 1)
    mean = moments[:, :m, m:]
    covariance = moments[:, :m, :m] - mean * mean.mT
    # The table is white, so a resample of it is conditioned well enough for Cholesky.
    factor = jax.vmap(cholesky)(covariance)
    singular = ~(jnp.diagonal(factor, axis1=1, axis2=2) > _SINGULAR_PIVOT).all(axis=1)
    identity = jnp.broadcast_to(jnp.eye(m), (count, m, m))
    whitener = jax.vmap(invert_lower)(factor)
    affine = jnp.concatenate([whitener, -small_matmul(whitener, mean)], axis=2)
    best = best_rotations(
        data._replace(whitener=jnp.where(singular[:, None, None], jnp.nan, affine)),
        jnp.concatenate([identity[:, None], starts], axis=1),
        search._replace(contrast=contrast, first_start_is_warm=True),
    )
    return best, whitener, covariance, status_if(singular, Status.SINGULAR)


def _resamples(table: Array, n: Array, seeds: Array, size: Array) -> JobData:
    """Return the resamples of ``table`` (k, r): long ones as weights on it, short ones gathered."""
    k, length = table.shape
    count = len(seeds)
    width = 16 * math.ceil(length / (2 * 16 * _BLOCKS))  # of a block, in whole vectors
    is_short = size <= _BLOCKS * width
    used_blocks = jnp.where(is_short, -(-size // width), 0)
    # Only one of the two forms is used, so the other is given next to no work.
    weights = stacked_row_weights(seeds, length, n, jnp.where(is_short, 1, size))

    def gather(block: Array, blocks: Array) -> Array:
        rows = jax.vmap(lambda seed: draw_rows(seed, n, block * width + jnp.arange(width)))(seeds)
        return blocks.at[block].set(table[:, rows].swapaxes(0, 1))

    blocks = lax.fori_loop(0, used_blocks, gather, jnp.zeros((_BLOCKS, count, k, width)))

    def total(jobs: Array, matrices: Array, sums: Callable[[Array, Array, Array], Sums]) -> Sums:
        def over_table() -> Sums:
            return sums(small_matmul(matrices, table), table, weights[jobs])

        def add_block(block: Array, so_far: Sums) -> Sums:
            rows = blocks[block, jobs]
            drawn = jnp.where(block * width + jnp.arange(width) < size, 1 / size, 0)
            part = sums(small_matmul(matrices, rows), rows, jnp.tile(drawn, (len(jobs), 1)))
            return jax.tree.map(jnp.add, so_far, part)

        def over_blocks() -> Sums:
            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(over_table))
            return lax.fori_loop(0, used_blocks, add_block, zero)

        return lax.cond(is_short, over_blocks, over_table)

    return JobData(total, None, lanes_for(count, (k - 1) * length))


def _second_moments(data: JobData, count: int, k: int) -> Array:
    """Return E[x x'] for each job: (count, k, k)."""

    def sums(_: Array, x: Array, weights: Array) -> Array:
        return jnp.einsum("...in,...jn->...ij", lax.broadcast_to_rank(x, 3) * weights[:, None], x)

    def step(jobs: Array, _: None) -> tuple[None, Array, Array]:
        unused = jnp.zeros((len(jobs), 1, k))
        return None, data.total(jobs, unused, sums), jnp.ones(len(jobs), bool)

    everything = jnp.ones(count, bool)
    return run_queue(everything, lambda _: None, step, jnp.zeros((count, k, k)), data.lanes)
