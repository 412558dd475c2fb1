"""The empirical-likelihood test of a zero mean (Owen 2001), and tests of independence by it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import check_count
from jlingam.base.result import Result
from jlingam.base.status import (
    Status,
    blank_if_invalid,
    concrete_only,
    report_status,
    status_if,
    worst,
)
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import directly, root, solved
from jlingam.runtime.precision import as_float
from jlingam.stats.dependence.likelihood_dual import log_ratio, solve_dual
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.scaling import root_mean_square, standardized
from jlingam.stats.weights import (
    Sample,
    align_with_weights,
    as_array,
    centred_pair,
    normalise_weights,
)

HIGHEST_DEGREE = 20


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


def empirical_likelihood(moments: ArrayLike, *, weights: ArrayLike | None = None) -> MeanTest:
    """Test whether every column of ``moments`` (n, k) has mean zero.

    Any ``weights`` (n,) say how much each row counts.

    Example:
        >>> float(empirical_likelihood(jnp.array([[1.0], [2.0], [3.0]])).p_value)
        0.0
    """
    weights, moments = align_with_weights(weights, moments)
    values = as_array(moments)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) <= values.shape[1]:
        raise ValueError(f"moments must have more rows than columns; its shape is {values.shape}.")
    _check_finite(values)
    sample = normalise_weights(weights, len(values), values.shape[1] + 1)
    test = solved(_test, None, as_float(values), sample)
    report_status(test.status, "empirical_likelihood")
    return test


@concrete_only
def _check_finite(moments: ArrayLike) -> None:
    if not np.isfinite(moments).all():
        raise ValueError("moments holds NaN or infinity; remove those rows.")


def moment_independence(
    U: ArrayLike, r: ArrayLike, *, degree: int = 4, weights: ArrayLike | None = None
) -> MeanTest:
    """Test that the columns of ``U`` (n, c) are independent of ``r`` (n,), as BANG does.

    For each column u and each k from 2 to ``degree`` - 1, both u^k r and u r^k must have mean zero.
    """
    check_count("degree", degree, 3, HIGHEST_DEGREE)
    (U, r), sample = centred_pair(U, r, weights, ("U", "r"), dimensions=(2, 1))
    moments = _standard_cross_moments(U, r, sample.weights, degree)
    return empirical_likelihood(moments, weights=sample.weights)


@compiled("degree")
def _standard_cross_moments(columns: Array, r: Array, weights: Array | None, degree: int) -> Array:
    return cross_moments(standardized(columns, weights).T, standardized(r, weights), degree).T


def cross_moments(columns: Array, r: Array, degree: int) -> Array:
    """Return u^k r and u r^k (2 c (degree - 2), n), for each u of ``columns`` (c, n) and k >= 2."""
    powers = range(2, degree)
    return jnp.concatenate(
        [columns**k * r[None] for k in powers] + [columns * r[None] ** k for k in powers]
    )


def _multiplier(moments: Array, counts: Array | float) -> tuple[Array, Array, Array]:
    """Return the multiplier (k,), whether zero is outside the hull, and whether it converged."""
    point, converged = solve_dual(moments, None, counts)
    last_step = jnp.where(point.decrement < 0.1, point.step, 0)
    return point.multiplier + last_step, point.outside, converged


def _at_maximum(found: tuple[Array, ...], moments: Array, counts: Array) -> tuple[Array, ...]:
    """Restate `_multiplier`: at the maximum, the gradient of the dual is zero."""
    slope = jax.grad(lambda multiplier: log_ratio(multiplier @ moments, counts))
    return root(slope, found[0], directly), *found[1:]


@compiled()
def _test(values: Array, sample: Sample) -> MeanTest:
    """The statistic is the maximum over t of 2 sum log(1 + t'x), summed over the rows x."""
    counts = jnp.ones(()) if sample.weights is None else sample.n * sample.weights
    values = values * jnp.broadcast_to(counts != 0, len(values))[:, None]
    scale = root_mean_square(lax.stop_gradient(values))
    moments = (values / jnp.where(scale > 0, scale, 1)[None, :]).T
    multiplier, outside, converged = solved(_multiplier, _at_maximum, moments, counts)
    statistic = log_ratio(multiplier @ moments, counts)
    df = jnp.sum(scale > 0)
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
