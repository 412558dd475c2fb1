"""Means and covariances of a table with missing cells, by EM under the Gaussian likelihood.

Arrays of cells are (m, r). What stands in a cell that was not ``seen`` is only a first guess.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.implicit import iteratively, root, solved
from jlingam.runtime.lapack import cholesky, invert_lower, solve
from jlingam.runtime.precision import rounding_ridge
from jlingam.runtime.watching import tick
from jlingam.runtime.workarounds import add_at
from jlingam.stats.scaling import centred_and_covariance

_MAX_STEPS = 1000
_TOLERANCE = 1e-4  # in correlations
_RIDGE = 0.1  # times (m / n)^2; with few rows the likelihood has no maximum


class MissingCells(NamedTuple):
    """Each row's missing cells, listed in k slots, so that the work grows with k and not with m."""

    columns: Array  # (k, r) the column in each slot
    used: Array  # (k, r) whether the slot holds a missing cell

    def scatter(self, values: Array, m: int) -> Array:
        """Return the slots' ``values`` (k, r) in their columns (m, r), among zeros."""
        return add_at(jnp.zeros((values.shape[1], m)), self.columns.T, (values * self.used).T).T

    def sum_blocks(self, blocks: Array, m: int) -> Array:
        """Return the sum (m, m) of each row's matrix over its slots (k, k, r)."""

        def by_scatter(cells: MissingCells, blocks: Array) -> Array:
            indices = cells.pair_indices(m).reshape(1, -1)
            return add_at(jnp.zeros((1, m * m)), indices, blocks.reshape(1, -1)).reshape(m, m)

        def by_products(cells: MissingCells, blocks: Array) -> Array:
            """As `sum_by`, so that a GPU's sums are repeatable."""
            slots = jax.nn.one_hot(cells.columns, m, dtype=blocks.dtype)
            return jnp.einsum("kra,klr,lrb->ab", slots, blocks, slots)

        return lax.platform_dependent(self, blocks, cpu=by_scatter, default=by_products)

    def pair_indices(self, m: int) -> Array:
        """Return the index (k, k, r) of each pair of slots in a flattened matrix (m, m)."""
        return m * self.columns[:, None] + self.columns[None]


class Completion(NamedTuple):
    """A table whose missing cells hold their expected values, given the seen ones of their rows."""

    columns: Array  # (m, r) centred
    unseen: Array  # (m, m) what their covariance lacks, since an expected value has no noise
    converged: Array


class _EMState(NamedTuple):
    known: Array  # (m, r) centred, and zero where missing
    filled: Array  # (m, r)
    covariance: Array  # (m, m)
    unseen: Array  # (m, m)
    change: Array  # the largest in any correlation, at the last step
    steps: Array


def list_missing_cells(seen: Array, most: int) -> MissingCells:
    """Return the cells that are not ``seen`` (m, r), of which a row has at ``most`` so many."""
    used, columns = lax.top_k(jnp.where(seen.T, 0.0, 1.0), most)
    return MissingCells(columns.T, used.T > 0)


def impute_by_em(
    columns: Array,
    seen: Array,
    most: int,
    weights: Array,
    n: Array | int,
    tolerance: float = _TOLERANCE,
) -> Completion:
    """Return ``columns`` (m, r) filled in at the maximum of the likelihood of their ``seen`` cells.

    A row lacks at ``most`` so many. EM stops once no correlation moves by more than ``tolerance``.
    """
    solver = functools.partial(_run_em, tolerance=tolerance)
    return solved(
        solver, _at_fixed_point, columns, seen, list_missing_cells(seen, most), weights, n
    )


def _precision(covariance: Array, n: Array | int) -> Array:
    """Return the inverse (m, m) of a covariance, with a ridge that vanishes as ``n`` grows."""
    ridge = rounding_ridge(1e-6) + _RIDGE * (len(covariance) / n) ** 2
    whitener = invert_lower(cholesky(covariance + jnp.diag(ridge * jnp.diag(covariance) + 1e-20)))
    return whitener.T @ whitener


def _conditional_covariances(precision: Array, missing: MissingCells) -> Array:
    """Return the covariance (k, k, r) of each row's missing cells, given its others.

    It is the inverse of their block of the ``precision`` (m, m).
    """
    identity = jnp.eye(len(missing.used))[..., None]
    unit = lax.rsqrt(jnp.diag(precision))
    scaled = precision * unit[:, None] * unit[None]
    both_used = missing.used[:, None] & missing.used[None]
    blocks = jnp.where(both_used, scaled.ravel()[missing.pair_indices(len(unit))], identity)

    def sweep(slot: Array, blocks: Array) -> Array:
        """As `sweep_operator`, but for adding 2 to the pivot, which makes it one product."""
        column = blocks[slot] - identity[slot]
        return blocks - (column / blocks[slot, slot][None])[:, None] * column[None]

    inverses = 2 * identity - lax.fori_loop(0, len(identity), sweep, blocks)
    scale = unit[missing.columns] * missing.used
    return inverses * scale[:, None] * scale[None]


def _em_step(
    known: Array, covariance: Array, missing: MissingCells, weights: Array, n: Array | int
) -> tuple[Array, Array, Array]:
    """Return the filled and centred columns, the next covariance, and its `Completion.unseen` part.

    ``known`` (m, r) is zero in the missing cells M. With the precision P, their expected value is
    -P_MM^-1 (P known)_M.
    """
    m = len(known)
    precision = _precision(covariance, n)
    blocks = _conditional_covariances(precision, missing)
    from_seen = jnp.take_along_axis(precision @ known, missing.columns, axis=0)
    filled = known - missing.scatter(jnp.sum(blocks * from_seen[None], axis=1), m)
    filled, of_filled = centred_and_covariance(filled, weights)
    unseen = missing.sum_blocks(blocks * weights[None, None], m)
    return filled, of_filled + unseen, unseen


def _run_em(
    columns: Array,
    seen: Array,
    missing: MissingCells,
    weights: Array,
    n: Array | int,
    tolerance: float,
) -> Completion:
    def step(state: _EMState) -> _EMState:
        tick("filling the gaps, step {}", state.steps)
        filled, covariance, unseen = _em_step(state.known, state.covariance, missing, weights, n)
        scale = lax.rsqrt(jnp.diag(covariance) + 1e-30)
        change = jnp.abs((covariance - state.covariance) * scale[:, None] * scale[None]).max()
        known = jnp.where(seen, filled, 0)
        return _EMState(known, filled, covariance, unseen, change, state.steps + 1)

    def continues(state: _EMState) -> Array:
        return (state.change > tolerance) & (state.steps < _MAX_STEPS)

    guess, covariance = centred_and_covariance(columns, weights)
    known = jnp.where(seen, guess, 0)
    start = _EMState(known, guess, covariance, covariance, jnp.ones(()), jnp.asarray(0))
    end = lax.while_loop(continues, step, start)
    return Completion(end.filled, end.unseen, converged=~(end.change > tolerance))


def _at_fixed_point(
    found: Completion,
    columns: Array,
    seen: Array,
    missing: MissingCells,
    weights: Array,
    n: Array | int,
) -> Completion:
    """Restate `_run_em`: a step leaves the means and covariances (1 + m, m) as they are."""

    def means_of(filled: Array) -> Array:
        """Return the means (m,) that were subtracted, which the seen cells show."""
        return jnp.mean(columns - filled, axis=1, where=seen)

    def step(estimate: Array) -> tuple[Array, Array, Array]:
        known = jnp.where(seen, columns - estimate[0][:, None], 0)
        filled, covariance, unseen = _em_step(known, estimate[1:], missing, weights, n)
        return jnp.vstack([means_of(filled), covariance]), filled, unseen

    covariance = centred_and_covariance(found.columns, weights)[1] + found.unseen
    estimate = jnp.vstack([means_of(found.columns), covariance])
    estimate = root(lambda estimate: estimate - step(estimate)[0], estimate, iteratively)
    _, filled, unseen = step(estimate)
    return Completion(filled, unseen, found.converged)


def slope_variances(
    columns: Array, missing: MissingCells, weights: Array, n: Array, gram: Array, slopes: Array
) -> Array:
    """Return the sandwich variance (k, m) of regression ``slopes`` (k, m) taken from EM's ``gram``.

    ``columns`` (m, r) are the filled ones. Each regression's information is that of complete rows,
    less the variance of its score given what was seen (Louis 1982).
    """
    m = len(columns)
    blocks = _conditional_covariances(_precision(gram, n), missing)

    def variances_of_regression(regression: tuple[Array, Array]) -> Array:
        contrast, parents = regression
        residual = contrast @ columns
        # Given a row's seen cells: the residual's covariance with each cell, and its mean square.
        on_slots = contrast[missing.columns]
        with_slots = jnp.sum(blocks * on_slots[None], axis=1)
        with_cells = missing.scatter(with_slots, m)
        square = residual**2 + jnp.sum(with_slots * on_slots, axis=0)
        scores = columns * residual[None] + with_cells
        meat = (scores * weights[None]) @ scores.T
        # The second moment of the complete rows' score, less that of its seen part.
        lost = missing.sum_blocks(blocks * (weights * square)[None, None], m) - meat
        lost += (columns * (weights * square)[None]) @ columns.T
        mixed = (columns * (weights * residual)[None]) @ with_cells.T
        lost += 2 * (mixed + mixed.T + (with_cells * weights[None]) @ with_cells.T)
        information = gram - lost / (contrast @ gram @ contrast)
        both = parents[:, None] & parents[None]
        bread = solve(jnp.where(both, information, jnp.eye(m)), jnp.diag(parents.astype(float)))
        return jnp.diag(bread.T @ meat @ bread) / (n - 1 - parents.sum())

    return lax.map(variances_of_regression, (jnp.eye(len(slopes), m) - slopes, slopes != 0))
