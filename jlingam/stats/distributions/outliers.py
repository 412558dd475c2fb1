"""Outlier cells: values that were corrupted after the fact, as distinct from heavy-tailed noise.

Both lie far from what the other columns predict. But a variable's own noise passes on to its
children, while an outlier cell leaves the rest of its row ordinary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.runtime.precision import rounding_ridge
from jlingam.stats import tuning
from jlingam.stats.scaling import centred_and_covariance

_MAX_ROUNDS = 4
_GEOMETRIC_MEAN = 0.281  # of a squared standard Gaussian
_MOST_OUTLIERS = 0.25  # of the cells
_NO_NOISE = 1e-4  # of the variance that the ordinary rows would leave, were they not collinear
_ONE_ROW = 1.5  # with room for rounding; a single row is no pattern

# (columns (m, r), weights (r,)) -> (the centred columns, their covariance (m, m))
CovarianceEstimator = Callable[[Array, Array], tuple[Array, Array]]


class Outlyingness(NamedTuple):
    """Squared z-scores of each cell, by the mean and covariance of the rows that are not far."""

    cells: Array  # (m, r) given all the other cells of its row
    noises: Array  # (m, r) given the earlier ones; their sum is Mahalanobis's squared distance

    @property
    def distances(self) -> Array:
        """(r,), the z-score of each row's worst cell, or the root of its `row_excess` if larger."""
        return jnp.sqrt(jnp.maximum(self.cells.max(axis=0), self.row_excess))

    @property
    def row_excess(self) -> Array:
        """(r,), each row's squared distance less a chi-square's mean and four of its deviations."""
        m = len(self.noises)
        return self.noises.sum(axis=0) - m - 4 * (2 * m) ** 0.5


def measure_outlyingness(
    columns: Array,
    weights: Array,
    exempt: Array,
    wanted: Array,
    estimate: CovarianceEstimator = centred_and_covariance,
) -> Outlyingness:
    """Return the squared z-scores of ``columns`` (m, r), or zeros unless they are ``wanted``.

    The covariance is estimated again without the far rows, until those no longer change. The cells
    of the ``exempt`` (m,) columns score zero.
    """

    def trim(carry: tuple[Outlyingness, Array, Array]) -> tuple[Outlyingness, Array, Array]:
        scores, _, rounds = carry
        is_ordinary = scores.distances < tuning.OUTLIER_Z
        kept = weights * is_ordinary
        deviations, covariance = estimate(columns, kept / kept.sum())
        ridge = jnp.eye(len(columns)) * (rounding_ridge(1e-5) * covariance + 1e-20)
        whitener = invert_lower(cholesky(covariance + ridge))
        noises = whitener @ deviations
        cells = (whitener.T @ noises) ** 2 / jnp.sum(whitener**2, axis=0)[:, None]
        scores = Outlyingness(jnp.where(exempt[:, None] | jnp.isnan(cells), 0, cells), noises**2)
        has_changed = ((scores.distances < tuning.OUTLIER_Z) != is_ordinary).any()
        return scores, has_changed, rounds + 1

    def continues(carry: tuple[Outlyingness, Array, Array]) -> Array:
        _, has_changed, rounds = carry
        return has_changed & (rounds < _MAX_ROUNDS)

    zeros = jnp.zeros_like(columns)
    return lax.while_loop(continues, trim, (Outlyingness(zeros, zeros), wanted, jnp.asarray(0)))[0]


def outlyingness_by_table(
    columns: Array, weights: Array, exempt: Array, wanted: Array, source: Array, count: int
) -> Outlyingness:
    """As `measure_outlyingness`, for ``count`` tables that may differ in mean and in scale.

    ``source`` (r,) is each row's table. A table may be too small for a covariance of its own, so
    its scores are only rescaled, by their geometric mean.
    """

    def table_means(values: Array) -> Array:
        sums = jax.ops.segment_sum(values.T * weights[:, None], source, count)
        return (sums / (jax.ops.segment_sum(weights, source, count)[:, None] + 1e-20))[source].T

    deviations = columns - table_means(columns)
    # Winsorised, so that outliers do not drag their table's mean.
    limit = 2 * table_means(jnp.abs(deviations))
    deviations -= table_means(jnp.clip(deviations, -limit, limit))
    scores = measure_outlyingness(deviations, weights, exempt, wanted)
    variances = jnp.exp(table_means(jnp.log(scores.cells + 1e-4))) / _GEOMETRIC_MEAN
    inflation = jnp.maximum(variances.max(axis=0), 1)[None]
    return Outlyingness(scores.cells / inflation, scores.noises / inflation)


def find_outlier_cells(
    scores: Outlyingness, weights: Array, n: Array
) -> tuple[Array, Array, Array]:
    """Decide whether far rows hold outlier cells, from the ``scores`` of columns in causal order.

    A row holds one if a single corrupted cell explains it much better than a single large noise.

    Returns:
        The distance beyond which to set rows aside, or 0 to keep them all; the columns (m,) that
        have outliers; and whether gross rows are so many that they may have decided the order, in
        which they would pass for noise.
    """
    m, is_counted = len(scores.noises), weights > 0
    far, gross = tuning.OUTLIER_Z**2, tuning.GROSS_OUTLIER_Z**2
    worst_cell = scores.cells.max(axis=0)
    worst_noise = scores.noises.max(axis=0)
    excess = scores.row_excess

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
    cutoff = jnp.where(are_common, tuning.OUTLIER_Z, if_rare)

    # If the ordinary rows leave a column no noise, or very many cells are far, it is those rows
    # that are unusual: values that stood still, perhaps.
    ordinary_variances = scores.noises @ (weights * (worst_cell < far))
    has_no_noise = (ordinary_variances < _NO_NOISE) & (scores.noises @ weights > 1)
    far_cells_in_a_row = ((scores.cells > far) @ weights).sum()
    is_credible = ~has_no_noise.any() & (far_cells_in_a_row < _MOST_OUTLIERS * m)

    # A few noises that are gross together may be heteroscedasticity; most of a row's cannot be.
    is_corrupt_row = is_unexplained & (2 * (scores.noises > far).sum(axis=0) > m)
    is_far = (jnp.maximum(worst_cell, excess) >= far) & is_counted
    has_outlier = jnp.where(are_common, is_far, is_corrupt_row | is_gross) & is_credible
    is_outlier = (scores.cells == worst_cell[None]) & has_outlier[None]
    are_many_gross = is_credible & (
        count(worst_cell > gross) > _ONE_ROW + tuning.GROSS_OUTLIER_FRACTION * n
    )
    return jnp.where(is_credible, cutoff, 0), is_outlier.any(axis=1), are_many_gross
