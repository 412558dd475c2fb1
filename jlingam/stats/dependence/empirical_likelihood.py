"""The empirical-likelihood test of a zero mean (Owen 2001), and tests of independence by it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jlingam.base.checks import check_count
from jlingam.base.result import Result
from jlingam.base.status import Status, blank_if_invalid, is_traced, report, status_if, worst
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import as_float, unmasked
from jlingam.stats.scaling import average, centred, root_mean_square, standardized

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


def empirical_likelihood(moments: ArrayLike) -> MeanTest:
    """Test whether every column of ``moments`` (n, k) has mean zero.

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
    test = _test(as_float(values))
    report(test.status, "empirical_likelihood")
    return test


def moment_independence(U: ArrayLike, r: ArrayLike, *, degree: int = 4) -> MeanTest:
    """Test that the columns of ``U`` (n, c) are independent of ``r`` (n,), as BANG does.

    For each column u and each k from 2 to ``degree`` - 1, both u^k r and u r^k must have mean zero.
    """
    check_count("degree", degree, 3)
    columns, vector = centred(U, ndim=2, name="U"), centred(r, ndim=1, name="r")
    return empirical_likelihood(_standard_cross_moments(columns, vector, degree))


@compiled("degree")
def _standard_cross_moments(columns: Array, r: Array, degree: int) -> Array:
    return cross_moments(standardized(columns).T, standardized(r), degree).T


def cross_moments(columns: Array, r: Array, degree: int) -> Array:
    """Stack the products of `moment_independence` for ``columns`` (c, n): (2 c (degree - 2), n)."""
    powers = range(2, degree)
    return jnp.concatenate(
        [columns**k * r[None] for k in powers] + [columns * r[None] ** k for k in powers]
    )


def solve_dual(moments: Array, threshold: Array | None = None) -> tuple[Dual, Array]:
    """Maximise the concave dual for ``moments`` (k, n), by Newton steps with backtracking.

    With a ``threshold``, stops as soon as the bounds show on which side of it the statistic lies.
    Also returns whether the search ended before its cap.
    """
    k, n = moments.shape
    resolution = jnp.finfo(moments.dtype).eps

    def evaluate(multiplier: Array) -> Dual:
        tilt = multiplier @ moments
        slope = 1 / jnp.maximum(1 + tilt, 1 / n)
        statistic = 2 * n * average(_pseudo_log(tilt), None)
        return _with_step(
            multiplier, statistic, moments * slope[None], 2 - (1 + tilt) * slope, tilt
        )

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

    start = _with_step(jnp.zeros(k), jnp.zeros(()), moments, jnp.ones(n), jnp.zeros(1))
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


def _pseudo_log(tilt: Array) -> Array:
    """Return log(1 + tilt), continued as a parabola below 1/n so that every multiplier is valid."""
    n = len(tilt)
    short = jnp.minimum(n * (1 + tilt) - 1, 0)
    return jnp.log(jnp.maximum(1 + tilt, 1 / n)) + short - short**2 / 2


@compiled()
def _test(values: Array) -> MeanTest:
    scale = lax.stop_gradient(root_mean_square(values))
    moments = (values / jnp.where(scale > 0, scale, 1)[None, :]).T
    point, converged = solve_dual(lax.stop_gradient(moments))
    multiplier = point.multiplier + jnp.where(point.decrement < 0.1, point.step, 0)
    # At the optimum the multiplier's own change is of second order, so this is all that grad needs.
    statistic = 2 * jnp.sum(_pseudo_log(multiplier @ moments))
    df = jnp.sum(scale > 0)
    p_value = gammaincc(jnp.maximum(df, 1) / 2, jnp.maximum(statistic, 1e-30) / 2)
    status = worst(
        status_if(~converged, Status.NOT_CONVERGED),
        status_if(~jnp.isfinite(values).all(), Status.NOT_FINITE),
    )
    return MeanTest(
        blank_if_invalid(jnp.where(point.outside, jnp.inf, jnp.maximum(statistic, 0)), status),
        df,
        blank_if_invalid(jnp.where(point.outside, 0, p_value), status),
        status,
    )
