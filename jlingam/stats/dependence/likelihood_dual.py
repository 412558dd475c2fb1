"""The concave dual of empirical likelihood, maximised by Newton steps with backtracking.

It is 2 sum log(1 + t'x) over the rows x, as a function of the Lagrange multiplier t (Owen 2001).
A row's t'x is called its tilt.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import solve
from jlingam.stats.scaling import average

_MAX_ITERATIONS = 200


class Dual(NamedTuple):
    """A point on the way to the Lagrange multiplier."""

    multiplier: Array  # (k,)
    statistic: Array  # a lower bound on the test's statistic
    step: Array  # (k,) Newton's
    decrement: Array  # Newton's, squared; below 0.46, twice it bounds the remaining gain
    outside: Array  # whether the multiplier proves that zero is outside the convex hull


class _Sums(NamedTuple):
    """What some rows add to a point."""

    statistic: Array
    gradient: Array  # (k,)
    hessian: Array  # (k, k)
    signs: Array  # (2,) nonzero if any row's tilt is negative, and if any is positive


def solve_dual(
    moments: Array, threshold: Array | None = None, counts: Array | float = 1.0
) -> tuple[Dual, Array]:
    """Return the dual's maximum for ``moments`` (k, n), and whether it was found before the cap.

    With a ``threshold``, stops as soon as the bounds show on which side of it the statistic lies.
    Each row stands for so many ``counts`` (n,).
    """
    return _maximise(lambda at: _sums(moments, at, counts, moments.shape[1]), threshold)


def solve_dual_in_blocks(
    moments_of: Callable[[Array], Array], blocks: Array, n: int, threshold: Array
) -> tuple[Dual, Array]:
    """As `solve_dual`, making the moments (k, r) of each of the ``blocks`` when they are needed.

    A block stays in the cache, so the time is linear in the n rows. Any others have zero moments.
    """

    def summed(at: Array | None) -> _Sums:
        each = lax.map(lambda block: _sums(moments_of(block), at, 1.0, n), blocks)
        return jax.tree.map(lambda field: field.sum(axis=0), each)

    return _maximise(summed, threshold)


def log_ratio(tilt: Array, counts: Array | float, n: int | None = None) -> Array:
    """Return 2 sum log(1 + tilt), over rows (r,) that may be a part of ``n``.

    Below `_floor` the logarithm goes on as a parabola, Owen's log*, so that any tilt is valid.
    """
    floor = _floor(counts, n or len(tilt))
    shortfall = jnp.minimum((1 + tilt) / floor - 1, 0)
    terms = jnp.log(jnp.maximum(1 + tilt, floor)) + shortfall - shortfall**2 / 2
    return 2 * len(tilt) * average(counts * terms, None)


def _floor(counts: Array | float, n: int) -> Array:
    """Return what 1 + tilt stays above at the optimum, since no row's chance can exceed 1."""
    return lax.stop_gradient(jnp.where(counts > 0, counts, 1) / n)


def _sums(moments: Array, multiplier: Array | None, counts: Array | float, n: int) -> _Sums:
    """Return the dual and its derivatives at a ``multiplier`` (k,), or more cheaply at zero."""
    roots = jnp.sqrt(jnp.broadcast_to(counts, moments.shape[1:]))
    if multiplier is None:
        scaled = moments * roots[None]
        return _Sums(jnp.zeros(()), scaled @ roots, scaled @ scaled.T, jnp.zeros(2, int))
    tilt = multiplier @ moments
    slope = 1 / jnp.maximum(1 + tilt, _floor(counts, n))
    scaled = moments * (slope * roots)[None]
    numerators = (2 - (1 + tilt) * slope) * roots  # of log*'s derivative; 1 above the floor
    signs = jnp.stack([~(tilt.min() >= 0), tilt.max() > 0]).astype(int)
    return _Sums(log_ratio(tilt, counts, n), scaled @ numerators, scaled @ scaled.T, signs)


def _maximise(
    sums_at: Callable[[Array | None], _Sums], threshold: Array | None
) -> tuple[Dual, Array]:
    at_zero = sums_at(None)
    resolution = jnp.finfo(at_zero.hessian.dtype).eps

    def is_decided(point: Dual) -> Array:
        done = point.outside | ~(point.decrement > 100 * resolution * (1 + point.statistic))
        if threshold is None:
            return done
        below = (point.decrement < 0.46) & (point.statistic + 2 * point.decrement < threshold)
        return done | below | (point.statistic > threshold)

    def newton_step(carry: tuple[Dual, Array, Array]) -> tuple[Dual, Array, Array]:
        point, length, iterations = carry
        multiplier = point.multiplier + length * point.step
        trial = _point_with_step(multiplier, sums_at(multiplier))
        # Near the optimum rounding hides the gain, but there a full step is known to be safe.
        accepted = (trial.statistic > point.statistic) | (point.decrement < 0.1)
        length = jnp.where(accepted, jnp.minimum(1, 4 * length), length / 4)
        return select(accepted, trial, point), length, iterations + 1

    def continues(carry: tuple[Dual, Array, Array]) -> Array:
        point, _, iterations = carry
        return ~is_decided(point) & (iterations < _MAX_ITERATIONS)

    start = _point_with_step(jnp.zeros_like(at_zero.gradient), at_zero)
    point, _, _ = lax.while_loop(continues, newton_step, (start, jnp.ones(()), jnp.asarray(0)))
    return point, is_decided(point) & ~jnp.isnan(point.decrement)


def _point_with_step(multiplier: Array, sums: _Sums) -> Dual:
    """Return the point with Newton's step, solved with the Hessian scaled to a unit diagonal."""
    statistic, gradient, hessian, signs = sums
    size = lax.rsqrt(jnp.diag(hessian) + 1e-30)
    ridge = 10 * jnp.finfo(size.dtype).eps * jnp.eye(len(size))
    step = size * solve(size[:, None] * hessian * size[None, :] + ridge, size * gradient)
    is_outside = (signs[0] == 0) & (signs[1] > 0)
    return Dual(multiplier, statistic, step, gradient @ step, is_outside)
