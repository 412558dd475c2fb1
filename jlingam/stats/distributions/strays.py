"""Stray cells: values that went wrong after the fact, unlike heavy-tailed noise.

Both lie far from what the other columns predict. But a variable's own noise passes on to its
children, while a stray cell leaves the rest of its row ordinary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lapack import cholesky, invert_lower
from jlingam.runtime.precision import steadying
from jlingam.stats import tuning
from jlingam.stats.scaling import moments

_ROUNDS = 4
_GEOMETRIC_MEAN = 0.281  # of a squared standard Gaussian
_MOST_STRAYS = 0.25  # of the cells
_NO_NOISE = 1e-4  # of what they would leave if their covariance were not singular
_ONE_ROW = 1.5  # and room for rounding; a single row is no pattern

Moments = Callable[[Array, Array], tuple[Array, Array]]


class Extremes(NamedTuple):
    """How each row lies, by the mean and covariance of the rows that are not extreme."""

    cells: Array  # (m, r) squared deviations of each cell from what its row's others predict
    noises: Array  # (m, r) squared deviations of each column from what the earlier ones predict

    @property
    def distances(self) -> Array:
        """(r,), how far each row's worst cell lies, or the row as a whole beyond the usual."""
        return jnp.sqrt(jnp.maximum(self.cells.max(axis=0), self.surprise))

    @property
    def surprise(self) -> Array:
        """(r,), by how much each row's squared distance exceeds that of any ordinary row."""
        m = len(self.noises)
        return self.noises.sum(axis=0) - m - 4 * (2 * m) ** 0.5


def extremes(
    columns: Array, shares: Array, exempt: Array, wanted: Array, moments: Moments = moments
) -> Extremes:
    """Measure ``columns`` (m, r), if that is ``wanted``. The ``exempt`` (m,) are never extreme."""

    def trim(carry: tuple[Extremes, Array, Array]) -> tuple[Extremes, Array, Array]:
        found, _, rounds = carry
        ordinary = found.distances < tuning.FAR
        kept = shares * ordinary
        centred, covariance = moments(columns, kept / kept.sum())
        steadied = covariance + jnp.eye(len(columns)) * (steadying(1e-5) * covariance + 1e-20)
        whitener = invert_lower(cholesky(steadied))
        noises = whitener @ centred
        cells = (whitener.T @ noises) ** 2 / jnp.sum(whitener**2, axis=0)[:, None]
        found = Extremes(jnp.where(exempt[:, None] | jnp.isnan(cells), 0, cells), noises**2)
        return found, ((found.distances < tuning.FAR) != ordinary).any(), rounds + 1

    nothing = jnp.zeros_like(columns)
    start = (Extremes(nothing, nothing), wanted, jnp.asarray(0))
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _ROUNDS), trim, start)[0]


def extremes_by_table(
    columns: Array, shares: Array, exempt: Array, wanted: Array, source: Array, count: int
) -> Extremes:
    """As `extremes`, for ``count`` tables that may be shifted or widened; ``source`` is (r,).

    A table may be too small for a covariance of its own, so its distances are only rescaled.
    """

    def own_means(rows: Array) -> Array:
        sums = jax.ops.segment_sum(rows.T * shares[:, None], source, count)
        return (sums / (jax.ops.segment_sum(shares, source, count)[:, None] + 1e-20))[source].T

    centred = columns - own_means(columns)
    reach = 2 * own_means(jnp.abs(centred))  # so that strays do not drag their table's mean
    found = extremes(centred - own_means(jnp.clip(centred, -reach, reach)), shares, exempt, wanted)
    typical = jnp.exp(own_means(jnp.log(found.cells + 1e-4))) / _GEOMETRIC_MEAN
    return jax.tree.map(lambda squares: squares / jnp.maximum(typical.max(axis=0), 1)[None], found)


def stray_cells(found: Extremes, shares: Array, n: Array) -> tuple[Array, Array, Array]:
    """Look for stray cells among the extremes ``found`` in columns that are in causal order.

    Returns the distance beyond which to set rows aside, or 0; the columns (m,) at fault; and
    whether gross rows are so many that they may have made the order, in which they pass for noise.
    """
    far, gross, counted = tuning.FAR**2, tuning.GROSS**2, shares > 0
    worst, by_noise, surprise = found.cells.max(axis=0), found.noises.max(axis=0), found.surprise
    advantage = (worst - by_noise) * ((surprise < worst) & counted)
    kinds = advantage > far, worst > far, worst > gross
    strays, far_rows, gross_rows = (n * (shares @ rows) for rows in kinds)
    # If strays are common, lesser extremes are mostly strays too. If not, only gross ones go.
    common = strays > _ONE_ROW + tuning.COMMON_SHARE * far_rows
    unexplained, is_gross = (surprise - by_noise > gross) & counted, advantage > gross
    cutoff = jnp.where(common, tuning.FAR, tuning.GROSS * (unexplained | is_gross).any())
    # If the other rows leave a column no noise, or so many cells are far, it is those rows that are
    # unusual: values that stood still, perhaps.
    is_lost = (found.noises @ (shares * (worst < far)) < _NO_NOISE) & (found.noises @ shares > 1)
    are_few = ~is_lost.any() & (((found.cells > far) @ shares).sum() < _MOST_STRAYS * len(is_lost))
    cutoff, gross_rows = cutoff * are_few, gross_rows * are_few
    # A few noises that are gross together may be a changing spread; most of a row's cannot be.
    spoilt = unexplained & (2 * (found.noises > far).sum(axis=0) > len(found.noises))
    at_fault = lax.select(common, (lax.max(worst, surprise) >= far) & counted, spoilt | is_gross)
    marked = (found.cells == worst[None]) & (at_fault & are_few)[None]
    return cutoff, marked.any(axis=1), gross_rows > _ONE_ROW + tuning.GROSS_SHARE * n
