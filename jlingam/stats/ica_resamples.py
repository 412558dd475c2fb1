"""FastICA on many resamples of one table, with one compilation for every resample size."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import Status, status_if, worst
from jlingam.stats.arrays import row_products, small_matmul
from jlingam.stats.linalg import cholesky, invert_lower
from jlingam.stats.pool import run_queue
from jlingam.stats.resampling import listed_rows, row_weights
from jlingam.stats.rotation import Samples, Search, Sums, best_rotations, lanes_for

# Short resamples, of up to about half the table's rows, are gathered into this many blocks.
_BLOCKS = 4
# Rounding leaves about the square root of float32's precision in a singular Cholesky pivot.
_SINGULAR_PIVOT = 3e-3


def separate_resamples(
    sources: Array, seeds: Array, size: Array, starts: Array, search: Search
) -> tuple[Array, Array, Array]:
    """Run FastICA on resamples of a table that has already been separated.

    The table's own solution is one start, and ``starts`` follow until one of them confirms the
    best optimum so far. A resample on which ICA is unstable therefore gets every start.

    Args:
        sources: (m, n), the table's independent components.
        seeds: (jobs, 2), one for each resample.
        size: the rows in a resample.
        starts: (jobs, k, m, m) random rotations.
        search: the settings of one start.

    Returns:
        For each resample, the unmixing matrix (m, m) of ``sources``, their covariance (m, m), and
        a status.
    """
    m, count = len(sources), len(seeds)
    # With a row of ones, centring and whitening a resample is one matrix and copies no data.
    samples = _resamples(jnp.vstack([sources, jnp.ones_like(sources[:1])]), seeds, size)
    moments = _second_moments(samples, count, m + 1)
    mean = moments[:, :m, m:]
    covariance = moments[:, :m, :m] - mean * mean.mT
    # The table is white, so a resample of it is conditioned well enough for Cholesky.
    factor = jax.vmap(cholesky)(covariance)
    singular = ~(jnp.diagonal(factor, axis1=1, axis2=2) > _SINGULAR_PIVOT).all(axis=1)
    identity = jnp.broadcast_to(jnp.eye(m), (count, m, m))
    whitener = jax.vmap(invert_lower)(factor)
    affine = jnp.concatenate([whitener, -small_matmul(whitener, mean)], axis=2)
    best = best_rotations(
        samples._replace(whitener=jnp.where(singular[:, None, None], jnp.nan, affine)),
        jnp.concatenate([identity[:, None], starts], axis=1),
        search._replace(first_start_is_warm=True),
    )
    status = worst(
        status_if(singular, Status.SINGULAR), status_if(~best.converged, Status.NOT_CONVERGED)
    )
    return small_matmul(best.rotation, whitener), covariance, status


def _resamples(table: Array, seeds: Array, size: Array) -> Samples:
    """Describe resamples of ``table`` (k, n): long ones as weights on it, short ones gathered."""
    k, n = table.shape
    count, width = len(seeds), -(-n // (32 * _BLOCKS)) * 16
    is_short = size <= _BLOCKS * width
    used_blocks = jnp.where(is_short, -(-size // width), 0)
    weights = row_weights(seeds, n, jnp.where(is_short, 1, size))

    def gather(block: Array, blocks: Array) -> Array:
        return blocks.at[block].set(listed_rows(table, seeds, block * width + jnp.arange(width)))

    blocks = lax.fori_loop(0, used_blocks, gather, jnp.zeros((_BLOCKS, count, k, width)))

    def total(jobs: Array, matrices: Array, sums: Sums) -> Any:
        def over_table() -> Any:
            return sums(small_matmul(matrices, table), table, weights[jobs])

        def add_block(block: Array, so_far: Any) -> Any:
            rows = blocks[block, jobs]
            drawn = jnp.where(block * width + jnp.arange(width) < size, 1 / size, 0)
            part = sums(small_matmul(matrices, rows), rows, jnp.tile(drawn, (len(jobs), 1)))
            return jax.tree.map(jnp.add, so_far, part)

        def over_blocks() -> Any:
            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(over_table))
            return lax.fori_loop(0, used_blocks, add_block, zero)

        return lax.cond(is_short, over_blocks, over_table)

    return Samples(total, None, lanes_for(count, (k - 1) * n))


def _second_moments(samples: Samples, count: int, k: int) -> Array:
    """Return E[x x'] for each job: (count, k, k)."""

    def sums(_: Array, x: Array, weights: Array) -> Array:
        return row_products(lax.broadcast_to_rank(x, 3) * weights[:, None, :], x)

    def step(jobs: Array, _: None) -> tuple[None, Array, Array]:
        unused = jnp.zeros((len(jobs), 1, k))
        return None, samples.total(jobs, unused, sums), jnp.ones(len(jobs), bool)

    everything = jnp.ones(count, bool)
    return run_queue(everything, lambda _: None, step, jnp.zeros((count, k, k)), samples.lanes)
