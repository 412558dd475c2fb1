"""Outlier cells: values that were corrupted after the fact, as distinct from heavy-tailed noise.

Both lie far from what the other columns predict. But a variable's own noise passes on to its
children, while an outlier cell leaves the rest of its row ordinary.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.runtime.precision import rounding_ridge
from jlingam.runtime.workarounds import diagonal, sum_by
from jlingam.stats import tuning
from jlingam.stats.scaling import centred_and_covariance

_MAX_ROUNDS = 4
_GEOMETRIC_MEAN = 0.281  # of a squared standard Gaussian
_MOST_OUTLIERS = 0.25  # of the cells
_NO_NOISE = 1e-4  # of the variance that the ordinary rows would leave, were they not collinear
_HEAVY_KURTOSIS = 6  # the excess of exponential noise, and of a t with 5 degrees of freedom
_ONE_ROW = 1.5  # with room for rounding; a single row is no pattern

# (columns (m, r), weights (r,)) -> (the centred columns, their covariance (m, m))
CovarianceEstimator = Callable[[Array, Array], tuple[Array, Array]]
# a covariance (m, m) -> that of a simpler model; or None to take it as it is
Simplifier = Callable[[Array], Array] | None


def far_z(m: int) -> float:
    """Return the z-score beyond which the worst cell in a row of m variables is far.

    In a wide table it rises, so that Laplace noise makes no larger a share of the rows far.
    """
    return tuning.OUTLIER_Z + math.log(max(m / tuning.MOST_CANDIDATES, 1)) / math.sqrt(2)


def ordinary_rows(distances: Array, weights: Array, m: int) -> Array:
    """Mark the rows (r,) whose ``distances`` are not far; in a wide table, all if most are far."""
    is_near = distances < far_z(m)
    return is_near | (weights @ is_near < 0.5) if m > tuning.MOST_CANDIDATES else is_near


class Outlyingness(NamedTuple):
    """Squared z-scores of each cell, by the mean and covariance of the rows that are not far."""

    cells: Array  # (m, r) given all the other cells of its row
    noises: Array  # (m, r) given the earlier ones; their sum is Mahalanobis's squared distance

    def distances(self, m: int) -> Array:
        """Return each row's worst z-score (r,), or the root of its `row_excess` if larger."""
        return jnp.sqrt(jnp.maximum(self.cells.max(axis=0), self.row_excess(m)))

    def row_excess(self, m: int) -> Array:
        """Return each row's squared distance (r,) less a chi-square's mean and four deviations.

        Heavy tails alone would pass that if the m variables are many, so it then allows for them.
        """
        c = len(self.noises)
        variance = 2 * c + _HEAVY_KURTOSIS * max(m - tuning.MOST_CANDIDATES, 0)
        return jnp.ones(c) @ self.noises - c - 4 * variance**0.5


class _Trimming(NamedTuple):
    scores: Outlyingness
    is_ordinary: Array  # (r,) by those scores
    errors: Array | None  # (m, r) of a wide table's far cells, if it keeps their rows
    goes_on: Array
    rounds: Array


def measure_outlyingness(
    columns: Array,
    weights: Array,
    exempt: Array,
    wanted: Array,
    m: int,
    simplify: Simplifier = None,
    estimate: CovarianceEstimator = centred_and_covariance,
) -> Outlyingness:
    """Return the squared z-scores of the ``columns`` (c, r) of m variables; 0 unless ``wanted``.

    The covariance is estimated again without the far rows, until those no longer change; or if
    a wide table has mostly far rows, without their far cells. The ``exempt`` (m,) score zero.
    """

    def trim(last: _Trimming) -> _Trimming:
        kept = weights * last.is_ordinary
        if last.errors is None:
            deviations, covariance = estimate(columns, kept / kept.sum())
        else:
            deviations, covariance = estimate(columns - last.errors, kept / kept.sum())
            deviations += last.errors
        whitener = _whitener(simplify(covariance) if simplify else covariance)
        noises = whitener @ deviations
        cells = (whitener.T @ noises) ** 2 / jnp.sum(whitener**2, axis=0)[:, None]
        scores = Outlyingness(jnp.where(exempt[:, None] | jnp.isnan(cells), 0, cells), noises**2)
        distances = scores.distances(m)
        is_ordinary = ordinary_rows(distances, weights, m)
        has_changed, errors = (is_ordinary != last.is_ordinary).any(), None
        if simplify:
            keeps_far_rows = (is_ordinary & (distances >= far_z(m))).any()
            errors = lax.cond(
                keeps_far_rows,
                lambda: _errors_of_far_cells(deviations, whitener, exempt),
                lambda: zeros,
            )
            has_changed |= keeps_far_rows
        goes_on = has_changed & (last.rounds + 1 < _MAX_ROUNDS)
        return _Trimming(scores, is_ordinary, errors, goes_on, last.rounds + 1)

    zeros, every_row = jnp.zeros_like(columns), jnp.ones(len(weights), bool)
    errors = zeros if simplify else None
    start = _Trimming(Outlyingness(zeros, zeros), every_row, errors, wanted, jnp.asarray(0))
    return lax.while_loop(lambda last: last.goes_on, trim, start).scores


def replace_outlier_cells(
    columns: Array, weights: Array, exempt: Array, simplify: Callable[[Array], Array]
) -> Array:
    """Return ``columns`` (m, r) with each far cell at what the rest of its row predicts.

    The covariance is estimated again from the result, a few times. The ``exempt`` (m,) stay.
    """

    def one_round(_: Array, cleaned: Array) -> Array:
        deviations, covariance = centred_and_covariance(cleaned, weights)
        whitener = _whitener(simplify(covariance))
        return columns - _errors_of_far_cells(deviations + columns - cleaned, whitener, exempt)

    return lax.fori_loop(0, _MAX_ROUNDS, one_round, columns)


def _errors_of_far_cells(deviations: Array, whitener: Array, exempt: Array) -> Array:
    """Return how far (m, r) each far cell is from what the rest of its row predicts; else 0.

    An outlier makes its neighbours' cells look far too, so each row's worst is taken out first.
    """
    m, precision = len(whitener), whitener.T @ whitener
    of_itself = diagonal(precision)

    def squared_z(gradient: Array) -> Array:
        return jnp.where(exempt, 0, gradient**2 / of_itself)

    def take_worst(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        errors, gradient, steps = carry
        j = squared_z(gradient).argmax()
        error = gradient[j] / of_itself[j]
        return errors.at[j].add(error), gradient - error * precision[j], steps + 1

    def has_far_cell(carry: tuple[Array, Array, Array]) -> Array:
        return (squared_z(carry[1]).max() > tuning.OUTLIER_Z**2) & (carry[2] < m)

    def of_row(gradient: Array) -> Array:
        return lax.while_loop(has_far_cell, take_worst, (jnp.zeros(m), gradient, jnp.asarray(0)))[0]

    return lax.map(of_row, deviations.T @ precision).T


def _whitener(covariance: Array) -> Array:
    """Return the inverse (m, m) of the Cholesky factor, with a ridge against rounding."""
    ridge = jnp.eye(len(covariance)) * (rounding_ridge(1e-5) * covariance + 1e-20)
    return invert_lower(cholesky(covariance + ridge))


def outlyingness_by_table(
    columns: Array,
    weights: Array,
    exempt: Array,
    wanted: Array,
    m: int,
    simplify: Simplifier,
    source: Array,
    count: int,
) -> Outlyingness:
    """As `measure_outlyingness`, for ``count`` tables that may differ in mean and in scale.

    ``source`` (r,) is each row's table. A table may be too small for a covariance of its own, so
    its scores are only rescaled, by their geometric mean.
    """

    def table_means(values: Array) -> Array:
        sums = sum_by(values.T * weights[:, None], source, count)
        return (sums / (sum_by(weights, source, count)[:, None] + 1e-20))[source].T

    deviations = columns - table_means(columns)
    # Winsorised, so that outliers do not drag their table's mean.
    limit = 2 * table_means(jnp.abs(deviations))
    deviations -= table_means(jnp.clip(deviations, -limit, limit))
    scores = measure_outlyingness(deviations, weights, exempt, wanted, m, simplify)
    variances = jnp.exp(table_means(jnp.log(scores.cells + 1e-4))) / _GEOMETRIC_MEAN
    inflation = jnp.maximum(variances.max(axis=0), 1)[None]
    return Outlyingness(scores.cells / inflation, scores.noises / inflation)


def find_outlier_cells(
    scores: Outlyingness, weights: Array, n: Array, m: int
) -> tuple[Array, Array, Array]:
    """Decide whether far rows hold outlier cells, from the ``scores`` of columns in causal order.

    A row holds one if a single corrupted cell explains it much better than a single large noise.
    The table has m variables; any other columns are their past.

    Returns:
        The distance beyond which to set rows aside, or 0 to keep them all; the columns (m,) that
        have outliers; and whether gross rows are so many that they may have decided the order, in
        which they would pass for noise.
    """
    c, is_counted = len(scores.noises), weights > 0
    far, gross = far_z(m) ** 2, tuning.GROSS_OUTLIER_Z**2
    worst_cell = scores.cells.max(axis=0)
    worst_noise = scores.noises.max(axis=0)
    excess = scores.row_excess(m)

    def count(rows: Array) -> Array:
        return n * (weights @ rows)

    # Twice the log likelihood ratio of a corrupted cell against a large noise.
    evidence = jnp.where((excess < worst_cell) & is_counted, worst_cell - worst_noise, 0)
    is_gross = evidence > gross
    is_unexplained = (excess - worst_noise > gross) & is_counted
    # If outliers are common, the other far rows are mostly outliers too. If not, gross ones go.
    are_common = count(evidence > far) > _ONE_ROW + tuning.COMMON_OUTLIER_FRACTION * count(
        worst_cell > far
    )
    if_rare = jnp.where((is_unexplained | is_gross).any(), tuning.GROSS_OUTLIER_Z, 0)
    cutoff = jnp.where(are_common, far_z(m), if_rare)

    # If the ordinary rows leave a column no noise, or very many cells are far, it is those rows
    # that are unusual: values that stood still, perhaps.
    ordinary_variances = scores.noises @ (weights * ordinary_rows(jnp.sqrt(worst_cell), weights, m))
    has_no_noise = (ordinary_variances < _NO_NOISE) & (scores.noises @ weights > 1)
    far_cells_in_a_row = ((scores.cells > far) @ weights).sum()
    is_credible = ~has_no_noise.any() & (far_cells_in_a_row < _MOST_OUTLIERS * c)

    # A few noises that are gross together may be heteroscedasticity; most of a row's cannot be.
    is_corrupt_row = is_unexplained & (2 * (scores.noises > far).sum(axis=0) > c)
    is_far = (jnp.maximum(worst_cell, excess) >= far) & is_counted
    has_outlier = jnp.where(are_common, is_far, is_corrupt_row | is_gross) & is_credible
    is_outlier = (scores.cells == worst_cell[None]) & has_outlier[None]
    by_chance = tuning.GROSS_OUTLIER_FRACTION * n * max(m / tuning.MOST_CANDIDATES, 1)
    are_many_gross = is_credible & (count(worst_cell > gross) > _ONE_ROW + by_chance)
    return jnp.where(is_credible, cutoff, 0), is_outlier.any(axis=1), are_many_gross
