"""The evidence that each equation of a linear system changed between normal and faulty rows.

Of the c columns the first m are variables, and any others their past. All are standardised by the
normal rows' means and standard deviations. Outliers among those rows count for no mean, variance or
slope, but stay in the distribution that their own variable is held against. Evidence is minus the
log of a p-value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import solve
from jlingam.stats.distributions.z_scores import (
    autocorrelation,
    minus_log_p,
    normal_scores,
    variance_ratio_z,
)
from jlingam.stats.regression.least_squares import scatter_subset, subset_indices

# A third to three times each of the first two ranks about as well, on all simulated designs.
_DRIFT = 0.1  # a slope's relative error, once its parent's mean has moved
_EXTRAPOLATION = 0.3  # and beyond the parent's usual range
_USUAL_RANGE = 4.0  # standard deviations
LEAST_NOISE = 1e-3  # for a variable that its parents determine
LONGEST_MISSING_CHAIN = 3


class Rows(NamedTuple):
    """Rows with missing cells. Padding is rows in which nothing was seen."""

    values: Array  # (c, r), zero unless seen
    seen: Array  # (c, r)


class System(NamedTuple):
    """The equations to test."""

    parents: Array  # (m, c)
    slopes: Array  # (m, c), NaN in the rows that are to be estimated
    is_fixed: Array  # (m, m), where an edge j -> i may not be reversed
    is_still: Array  # (m,), constant in the normal rows; their unit is the least move that counts
    limit: Array  # (c,), the size beyond which a normal cell is an outlier
    is_sorted: Array  # whether the normal rows are in the order of a column, and not of time
    steepness: Array | None = None  # (m, c) of any effects that were taken out of the variables


class Changes(NamedTuple):
    """What became of each equation."""

    evidence: Array  # (m,)
    kind: Array  # (m,) the clearest change: 0 in the mean, 1 in the variance, and 2 in a slope
    onset: Array  # (m,) the first row of the stretch that shows it best
    slopes: Array  # (m, c)
    residuals: Array  # (m, k) in the faulty rows, zero unless seen
    variance: Array  # (m,) of the residuals in the normal rows


class _Residuals(NamedTuple):
    """The equations' residuals, and how much they would vary in the faulty rows with no fault.

    The last two are variances, as multiples of the normal one.
    """

    normal: Array  # (m, r)
    faulty: Array  # (m, k)
    variance: Array  # (m, 1) in the normal rows
    independent: Array  # (m, k) of errors that differ from row to row
    common: Array  # (m, k) of the slopes' errors, which more rows do not average out


def find_changes(normal: Rows, faulty: Rows, system: System, width: int, in_time: bool) -> Changes:
    """Return the evidence that each equation's mean, its variance or one of its slopes changed.

    Args:
        normal: the rows before the fault.
        faulty: those after.
        system: the equations.
        width: no variable has more parents.
        in_time: whether the change may begin at any of the faulty rows.
    """
    slopes, residuals = _fit_residuals(normal, faulty, system, width)
    evidence, kind, onset = _test_residuals(residuals, normal, faulty, system, in_time)
    return Changes(evidence, kind, onset, slopes, residuals.faulty, residuals.variance[:, 0])


def is_ordinary(normal: Rows, system: System) -> Array:
    """Mark the rows (m, r) in which a variable was seen, with no outlier in it or its parents."""
    return _in_reference(normal, system) & ~_is_far(normal, system)[: len(system.parents)]


def _is_far(normal: Rows, system: System) -> Array:
    return jnp.abs(normal.values) > system.limit[:, None]


def _in_reference(normal: Rows, system: System) -> Array:
    """Mark the rows (m, r) in which a variable was seen, with no outlier in its parents."""
    far_parents = system.parents.astype(float) @ _is_far(normal, system)
    return normal.seen[: len(system.parents)] & (far_parents == 0)


def residuals_in(rows: Rows, slopes: Array) -> Array:
    """Return the residuals (m, r), with each missing variable as its parents predict it."""
    m = len(slopes)

    def fill(_: Array, values: Array) -> Array:
        return values.at[:m].set(jnp.where(rows.seen[:m], rows.values[:m], slopes @ values))

    has_gaps = (rows.seen[:m].any(axis=0)[None] & ~rows.seen[:m]).any()
    filled = lax.fori_loop(0, jnp.where(has_gaps, LONGEST_MISSING_CHAIN, 0), fill, rows.values)
    return rows.values[:m] - slopes @ filled


def _fit_residuals(
    normal: Rows, faulty: Rows, system: System, width: int
) -> tuple[Array, _Residuals]:
    """Return the slopes (m, c) in the normal rows, and the residuals in both sets of rows."""
    m, c = system.parents.shape
    n_parents = system.parents.sum(axis=1)
    is_used = is_ordinary(normal, system)
    n = is_used.sum(axis=1)
    slopes, leverage = _regressions(normal, is_used, system.parents, faulty.values, width)
    slopes = jnp.where(jnp.isnan(system.slopes), slopes, system.slopes)
    before, after = residuals_in(normal, slopes), residuals_in(faulty, slopes)
    centre = mean_of(before, is_used)[:, None]
    before = (before - centre) * normal.seen[:m]
    after = (after - centre) * faulty.seen[:m]
    variance = jnp.sum(before**2, axis=1, where=is_used) / jnp.maximum(n - 1 - n_parents, 1)
    variance = jnp.maximum(variance, jnp.where(system.is_still, 1, LEAST_NOISE**2))[:, None]

    # Each parent was the best of c, which in few rows flatters the fit.
    optimism = jnp.exp(jnp.minimum(2 * np.log(c) * n_parents / jnp.maximum(n, 1), 5))[:, None]
    of_missing = jnp.maximum(mean_of(faulty.values**2, faulty.seen), 1)[:, None] * ~faulty.seen
    sizes = jnp.abs(slopes) if system.steepness is None else system.steepness
    independent = optimism + sizes**2 @ of_missing / variance
    # Where a parent's outliers did not reach the child, its far values may have no effect at all.
    far = normal.values * _is_far(normal, system)
    missed = jnp.abs(before @ far.T) / (normal.seen[:m] @ far.T**2 + 1e-20)
    far_errors = jnp.clip(missed, _EXTRAPOLATION * sizes, sizes)
    drift, beyond = _extrapolations(faulty)
    common = leverage + ((sizes @ drift) ** 2 + (far_errors @ beyond) ** 2) / variance
    return slopes, _Residuals(before, after, variance, independent, common)


def _test_residuals(
    residuals: _Residuals, normal: Rows, faulty: Rows, system: System, in_time: bool
) -> tuple[Array, Array, Array]:
    """Return the evidence, kind and onset of `Changes`, (m,) each.

    The evidence is the best of three tests on each stretch, with Bonferroni's correction.
    """
    m = len(system.parents)
    seen_before, seen_after = _in_reference(normal, system), faulty.seen[:m]
    inflation = residuals.independent + residuals.common
    before = residuals.normal * lax.rsqrt(residuals.variance)
    after = residuals.faulty * lax.rsqrt(residuals.variance * inflation)
    rho = jnp.where(system.is_sorted, 0, autocorrelation(before, seen_before))[:, None]
    effective_n = jnp.maximum(seen_before.sum(axis=1, keepdims=True) * (1 - rho) / (1 + rho), 1)
    scores, reference = normal_scores(before, seen_before, after, effective_n[:, 0])
    # Any move at all lies beyond the values of a constant, so there its size must count.
    bound = jnp.where(system.is_still[:, None], jnp.abs(after), jnp.inf)
    scores = jnp.clip(scores, -bound, bound)

    def sums(values: Array | float) -> Array:
        """Sum over each stretch (m, stretches) that runs to the last row."""
        cells = values * seen_after
        return lax.cumsum(cells, 1, reverse=True) if in_time else cells.sum(1, keepdims=True)

    # A stretch's k rows are worth fewer, by their autocorrelation and their common errors.
    k = jnp.maximum(sums(1.0), 1)
    serial = jnp.minimum(2 / (1 - rho), k - 1) * rho
    effective_k = k / (1 + serial + (k - 1 - serial) * sums(residuals.common / inflation) / k)

    shift = sums(scores) / k - reference.mean[:, None]
    shift_variance = 1 / effective_k + jnp.where(k > 1, 1 / effective_n, 0)
    by_mean = minus_log_p(shift * lax.rsqrt(shift_variance))

    ratio = (sums(scores**2) / k + 1e-3) / jnp.maximum(reference.square[:, None], 0.9)
    # Ties, and the inflation, would pass for a smaller variance.
    may_shrink = (reference.square[:, None] > 0.9) & (sums(inflation) < 1.2 * k) & (k >= 10)
    by_variance = minus_log_p(variance_ratio_z(ratio, effective_k, effective_n))
    by_variance = jnp.where((k > 1) & ((ratio > 1) | may_shrink), by_variance, 0)

    # Least squares made the residuals, and not their scores, uncorrelated with the parents.
    bounded = jnp.clip(after, -_USUAL_RANGE, _USUAL_RANGE)
    z = bounded @ faulty.values.T * lax.rsqrt(bounded**2 @ faulty.values.T**2 + 1e-20)
    z = jnp.max(jnp.abs(z) * system.parents, axis=1, keepdims=True)
    z *= jnp.sqrt(jnp.minimum(effective_k / k, 1 / (1 + k / effective_n)))[:, :1]
    by_slope = minus_log_p(z) - jnp.log(jnp.maximum(system.parents.sum(axis=1), 1))[:, None]
    by_slope = jnp.zeros_like(k).at[:, :1].set(by_slope)  # on the whole stretch only

    tests = jnp.stack([by_mean, by_variance, by_slope])
    n_tests = jnp.minimum(k[:, 0], 3) * (k[:, 0] if in_time else 1)
    evidence = jax.nn.softplus(tests.max(axis=(0, 2)) - jnp.log(n_tests))
    kind = tests.max(axis=2).argmax(axis=0)
    onset = tests.max(axis=0).argmax(axis=1)
    return jnp.where(seen_after.any(axis=1), evidence, 0), kind, onset


def _regressions(
    normal: Rows, is_used: Array, parents: Array, new_rows: Array, width: int
) -> tuple[Array, Array]:
    """Return the slopes (m, c), and the leverages x' (X'X + I)^-1 x (m, k) of ``new_rows`` (c, k).

    Each equation has its own rows, ``is_used`` (m, r), with zeros for a parent's missing cells.
    The identity is a prior on each slope, so a parent that never moved has an unknown effect.
    """

    def regress(equation: tuple[Array, Array]) -> tuple[Array, Array]:
        i, chosen = equation
        columns, used = subset_indices(chosen, width)
        seen = normal.seen[columns] & used[:, None] & is_used[i][None]
        counts = jnp.maximum(seen.sum(axis=1, keepdims=True), 1.0)
        causes = (normal.values[columns] - mean_of(normal.values[columns], seen)[:, None]) * seen
        causes *= lax.rsqrt(counts)  # a covariance of these stays positive definite
        block, rows = causes @ causes.T, is_used[i].sum() + 1.0
        with_effect = causes @ normal.values[i] * lax.rsqrt(jnp.maximum(rows - 1, 1))
        identity = jnp.eye(len(used))
        x = new_rows[columns] * used[:, None]
        slopes = solve(block + identity * (1e-5 + rows**-2), with_effect)
        leverage = jnp.sum(x * solve(block * rows + identity, x), axis=0)
        return scatter_subset(slopes, columns, used, len(chosen)), jnp.maximum(leverage, 0)

    return lax.map(regress, (jnp.arange(len(parents)), parents))


def _extrapolations(faulty: Rows) -> tuple[Array, Array]:
    """Return each cell's error (c, k) from drift, and how far it lies beyond the usual range."""
    standard_error = (faulty.seen.sum(axis=1) + 1e-9) ** -0.5
    drift = jnp.maximum(jnp.abs(mean_of(faulty.values, faulty.seen)) - 2 * standard_error, 0)
    beyond = jnp.maximum(jnp.abs(faulty.values) - _USUAL_RANGE, 0)
    # A missing cell is filled in as if its variable had not moved.
    return jnp.where(faulty.seen, _DRIFT, 1) * drift[:, None], beyond


def mean_of(values: Array, seen: Array) -> Array:
    """Return the mean (m,) of the cells (m, r) that were ``seen``; 0 if none was."""
    return jnp.sum(values * seen, axis=1) / jnp.maximum(seen.sum(axis=1), 1)
