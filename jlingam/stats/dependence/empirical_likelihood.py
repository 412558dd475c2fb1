"""The empirical-likelihood test of a zero mean (Owen 2001), and tests of independence by it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import check_count
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, is_traced, report, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import directly, root, solved
from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import as_float, unmasked
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.scaling import (
    Sample,
    average,
    centred,
    root_mean_square,
    sample_of,
    standardized,
)

_MAX_ITERATIONS = 200


class MeanTest(Result):
    """A test that a mean is zero; a small p-value rejects that.

    Attributes:
        statistic: -2 log of the likelihood ratio; infinite if zero is outside the convex hull.
        df: its degrees of freedom, one for each column that is not all zero.
        p_value: from the chi-square law.
        status: 0 on success. Without convergence the statistic is only a lower bound.
    """

    statistic: Array
    df: Array
    p_value: Array
    status: Array


class Dual(NamedTuple):
    """A point on the way to the Lagrange multiplier."""

    multiplier: Array  # (k,)
    statistic: Array  # a lower bound on the test's statistic
    step: Array  # (k,) Newton's
    decrement: Array  # Newton's, squared; once it is below 0.46, twice it bounds what is left
    outside: Array  # whether the multiplier proves that zero is outside the convex hull


def empirical_likelihood(moments: ArrayLike, *, weights: ArrayLike | None = None) -> MeanTest:
    """Test whether every column of ``moments`` (n, k) has mean zero.

    Any ``weights`` (n,) say how much each row counts.

    Example:
        >>> float(empirical_likelihood(jnp.array([[1.0], [2.0], [3.0]])).p_value)
        0.0
    """
    values: Any = jnp.asarray(moments) if is_traced(moments) else np.asarray(unmasked(moments))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) <= values.shape[1]:
        raise ValueError(f"moments must have more rows than columns; its shape is {values.shape}.")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("moments holds NaN or infinity; remove those rows.")
    sample = sample_of(weights, len(values), values.shape[1] + 1)
    test = solved(_test, None, as_float(values), sample)
    report(test.status, "empirical_likelihood")
    return test


def moment_independence(
    U: ArrayLike, r: ArrayLike, *, degree: int = 4, weights: ArrayLike | None = None
) -> MeanTest:
    """Test that the columns of ``U`` (n, c) are independent of ``r`` (n,), as BANG does.

    For each column u and each k from 2 to ``degree`` - 1, both u^k r and u r^k must have mean zero.
    """
    check_count("degree", degree, 3)
    columns, vector = centred(U, ndim=2, name="U"), centred(r, ndim=1, name="r")
    shares = sample_of(weights, len(vector)).weights
    moments = _standard_cross_moments(columns, vector, shares, degree)
    return empirical_likelihood(moments, weights=weights)


@compiled("degree")
def _standard_cross_moments(columns: Array, r: Array, weights: Array | None, degree: int) -> Array:
    return cross_moments(standardized(columns, weights).T, standardized(r, weights), degree).T


def cross_moments(columns: Array, r: Array, degree: int) -> Array:
    """Stack the products of `moment_independence` for ``columns`` (c, n): (2 c (degree - 2), n)."""
    powers = range(2, degree)
    return jnp.concatenate(
        [columns**k * r[None] for k in powers] + [columns * r[None] ** k for k in powers]
    )


def solve_dual(
    moments: Array, threshold: Array | None = None, counts: Array | float = 1.0
) -> tuple[Dual, Array]:
    """Maximise the concave dual for ``moments`` (k, n), by Newton steps with backtracking.

    With a ``threshold``, stops as soon as the bounds show on which side of it the statistic lies.
    Each row stands for so many ``counts`` (n,). Also returns whether it ended before its cap.
    """
    k, n = moments.shape
    resolution, roots = jnp.finfo(moments.dtype).eps, jnp.sqrt(jnp.broadcast_to(counts, (n,)))

    def evaluate(multiplier: Array) -> Dual:
        tilt = multiplier @ moments
        slope = 1 / jnp.maximum(1 + tilt, _floor(counts, n))
        scaled, lift = moments * (slope * roots)[None], (2 - (1 + tilt) * slope) * roots
        return _with_step(multiplier, _statistic(tilt, counts), scaled, lift, tilt)

    def settled(point: Dual) -> Array:
        done = point.outside | ~(point.decrement > 100 * resolution * (1 + point.statistic))
        if threshold is None:
            return done
        below = (point.decrement < 0.46) & (point.statistic + 2 * point.decrement < threshold)
        return done | below | (point.statistic > threshold)

    def improve(carry: tuple[Dual, Array, Array]) -> tuple[Dual, Array, Array]:
        point, length, iterations = carry
        trial = evaluate(point.multiplier + length * point.step)
        # Near the optimum rounding hides the gain, but there a full step is known to be safe.
        accepted = (trial.statistic > point.statistic) | (point.decrement < 0.1)
        length = jnp.where(accepted, jnp.minimum(1, 4 * length), length / 4)
        return select(accepted, trial, point), length, iterations + 1

    start = _with_step(jnp.zeros(k), jnp.zeros(()), moments * roots[None], roots, jnp.zeros(1))
    point, _, _ = lax.while_loop(
        lambda carry: ~settled(carry[0]) & (carry[2] < _MAX_ITERATIONS),
        improve,
        (start, jnp.ones(()), jnp.asarray(0)),
    )
    return point, settled(point) & ~jnp.isnan(point.decrement)


def _with_step(
    multiplier: Array, statistic: Array, scaled: Array, lift: Array, tilt: Array
) -> Dual:
    """Complete a point whose Hessian is ``scaled @ scaled.T`` and gradient ``scaled @ lift``."""
    gradient, hessian = scaled @ lift, scaled @ scaled.T
    size = lax.rsqrt(jnp.diag(hessian) + 1e-30)
    ridge = 10 * jnp.finfo(size.dtype).eps * jnp.eye(len(size))
    step = size * solve(size[:, None] * hessian * size[None, :] + ridge, size * gradient)
    return Dual(multiplier, statistic, step, gradient @ step, (tilt.min() >= 0) & (tilt.max() > 0))


def _floor(counts: Array | float, n: int) -> Array:
    """Return what 1 + tilt stays above at the optimum, since no row's chance can exceed 1."""
    return lax.stop_gradient(jnp.where(counts > 0, counts, 1) / n)


def _statistic(tilt: Array, counts: Array | float) -> Array:
    """Sum 2 log(1 + tilt), continued as a parabola below `_floor` so any tilt (n,) is valid."""
    n, floor = len(tilt), _floor(counts, len(tilt))
    short = jnp.minimum((1 + tilt) / floor - 1, 0)
    return (
        2
        * n
        * average(counts * (jnp.log(jnp.maximum(1 + tilt, floor)) + short - short**2 / 2), None)
    )


def _multiplier(moments: Array, counts: Array | float) -> tuple[Array, Array, Array]:
    """Return the multiplier (k,), whether zero is outside the hull, and whether it converged."""
    point, converged = solve_dual(moments, None, counts)
    last_step = jnp.where(point.decrement < 0.1, point.step, 0)
    return point.multiplier + last_step, point.outside, converged


def _at_maximum(found: tuple[Array, ...], moments: Array, counts: Array) -> tuple[Array, ...]:
    slope = jax.grad(lambda multiplier: _statistic(multiplier @ moments, counts))
    return root(slope, found[0], directly), *found[1:]


@compiled()
def _test(values: Array, sample: Sample) -> MeanTest:
    counts = jnp.ones(()) if sample.weights is None else sample.n * sample.weights
    values = values * jnp.broadcast_to(counts != 0, len(values))[:, None]
    scale = root_mean_square(lax.stop_gradient(values))
    moments = (values / jnp.where(scale > 0, scale, 1)[None, :]).T
    multiplier, outside, converged = solved(_multiplier, _at_maximum, moments, counts)
    statistic, df = _statistic(multiplier @ moments, counts), jnp.sum(scale > 0)
    p_value = chi_square_tail(statistic, df)
    status = worst(
        status_if(~converged, Status.NOT_CONVERGED),
        status_if(~jnp.isfinite(values).all() | jnp.isnan(counts).any(), Status.NOT_FINITE),
    )
    return MeanTest(
        blank_if_invalid(jnp.where(outside, jnp.inf, jnp.maximum(statistic, 0)), status),
        df,
        blank_if_invalid(jnp.where(outside, 0, p_value), status),
        status,
    )
