"""Means and covariances of a table with missing cells, by EM under the Gaussian likelihood.

Arrays of cells are (m, r). What stands in a cell that was not ``seen`` is only a first guess.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.implicit import iteratively, root, solved
from jlingam.runtime.lapack import cholesky, invert_lower, solve
from jlingam.runtime.precision import steadying
from jlingam.runtime.watching import tick
from jlingam.runtime.workarounds import add_at
from jlingam.stats.scaling import moments

_MAX_STEPS = 1000
_TOLERANCE = 1e-4  # in correlations
_RIDGE = 0.1  # times (m / n)^2; with few rows the likelihood has no maximum


class Holes(NamedTuple):
    """Each row's missing cells, in k slots."""

    places: Array  # (k, r) their columns
    used: Array  # (k, r)

    def spread(self, values: Array, m: int) -> Array:
        """Put the slots' ``values`` (k, r) among zeros (m, r)."""
        return add_at(jnp.zeros((values.shape[1], m)), self.places.T, (values * self.used).T).T

    def total(self, blocks: Array, m: int) -> Array:
        """Sum each row's matrix over its slots (k, k, r) into one over the columns (m, m)."""
        cells = self.cells(m).reshape(1, -1)
        return add_at(jnp.zeros((1, m * m)), cells, blocks.reshape(1, -1)).reshape(m, m)

    def cells(self, m: int) -> Array:
        """Place each pair of slots (k, k, r) in a flattened matrix (m, m)."""
        return m * self.places[:, None] + self.places[None]


class Completion(NamedTuple):
    """A table's expected cells, given the seen ones of their rows."""

    columns: Array  # (m, r) centred
    unseen: Array  # (m, m) what their covariance lacks, since an expected value has no noise
    converged: Array


def holes_of(seen: Array, most: int) -> Holes:
    """List the missing cells, of which a row has at ``most`` so many."""
    used, places = lax.top_k(jnp.where(seen.T, 0.0, 1.0), most)
    return Holes(places.T, used.T > 0)


def hole_covariances(precision: Array, holes: Holes) -> Array:
    """Return the covariance (k, k, r) of each row's missing cells, given its others."""
    eye, unit = jnp.eye(len(holes.used))[..., None], lax.rsqrt(jnp.diag(precision))
    correlations = precision * unit[:, None] * unit[None]
    blocks = jnp.where(
        holes.used[:, None] & holes.used[None], correlations.ravel()[holes.cells(len(unit))], eye
    )

    def sweep(slot: Array, blocks: Array) -> Array:
        """As `sweep_operator`, but for adding 2 to the pivot, which makes it one product."""
        column = blocks[slot] - eye[slot]
        return blocks - (column / blocks[slot, slot][None])[:, None] * column[None]

    scale = unit[holes.places] * holes.used
    return (2 * eye - lax.fori_loop(0, len(eye), sweep, blocks)) * scale[:, None] * scale[None]


def precision_of(covariance: Array, n: Array | int) -> Array:
    """Invert a covariance (m, m) from ``n`` rows, with a ridge that vanishes as they grow."""
    ridge = steadying(1e-6) + _RIDGE * (len(covariance) / n) ** 2
    whitener = invert_lower(cholesky(covariance + jnp.diag(ridge * jnp.diag(covariance) + 1e-20)))
    return whitener.T @ whitener


def completed(
    columns: Array,
    seen: Array,
    most: int,
    shares: Array,
    n: Array | int,
    tolerance: float = _TOLERANCE,
) -> Completion:
    """Estimate the moments of rows with ``shares`` (r,), and fill in the cells that they expect."""
    solver = functools.partial(_by_em, tolerance=tolerance)
    return solved(solver, _at_fixed_point, columns, seen, holes_of(seen, most), shares, n)


def _em_step(
    known: Array, covariance: Array, holes: Holes, shares: Array, n: Array | int
) -> tuple[Array, Array, Array]:
    """Fill the holes, zero in ``known``: centred columns, their covariance, what it lacks."""
    m, precision = len(known), precision_of(covariance, n)
    blocks = hole_covariances(precision, holes)
    pull = jnp.take_along_axis(precision @ known, holes.places, axis=0)
    filled, improved = moments(
        known - holes.spread(jnp.sum(blocks * pull[None], axis=1), m), shares
    )
    unseen = holes.total(blocks * shares[None, None], m)
    return filled, improved + unseen, unseen


def _by_em(
    columns: Array, seen: Array, holes: Holes, shares: Array, n: Array | int, tolerance: float
) -> Completion:
    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        known, _, covariance, _, _, count = carry
        tick("filling the gaps, step {}", count)
        filled, improved, unseen = _em_step(known, covariance, holes, shares, n)
        scale = lax.rsqrt(jnp.diag(improved) + 1e-30)
        change = jnp.abs((improved - covariance) * scale[:, None] * scale[None]).max()
        return jnp.where(seen, filled, 0), filled, improved, unseen, change, count + 1

    guess, covariance = moments(columns, shares)
    start: tuple[Array, ...] = (
        jnp.where(seen, guess, 0),
        guess,
        covariance,
        covariance,
        jnp.ones(()),
        jnp.asarray(0),
    )
    _, filled, _, unseen, change, _ = lax.while_loop(
        lambda carry: (carry[4] > tolerance) & (carry[5] < _MAX_STEPS), step, start
    )
    return Completion(filled, unseen, ~(change > tolerance))


def _at_fixed_point(
    found: Completion, columns: Array, seen: Array, holes: Holes, shares: Array, n: Array | int
) -> Completion:
    """Restate `_by_em`: a step leaves the means and covariances (1 + m, m) as they are."""

    def mean_shift(before: Array, after: Array) -> Array:
        return jnp.mean(before - after, axis=1, where=seen)

    def step(estimate: Array) -> tuple[Array, Array, Array]:
        known = jnp.where(seen, columns - estimate[0][:, None], 0)
        filled, covariance, unseen = _em_step(known, estimate[1:], holes, shares, n)
        return jnp.vstack([mean_shift(columns, filled), covariance]), filled, unseen

    covariance = moments(found.columns, shares)[1] + found.unseen
    estimate = jnp.vstack([mean_shift(columns, found.columns), covariance])
    estimate = root(lambda estimate: estimate - step(estimate)[0], estimate, iteratively)
    return Completion(*step(estimate)[1:], found.converged)


def slope_variances(
    columns: Array, holes: Holes, shares: Array, n: Array, gram: Array, slopes: Array
) -> Array:
    """Return the robust variance (k, m) of regression ``slopes`` (k, m) taken from EM's ``gram``.

    ``columns`` are the filled ones. Each regression's information is that of complete rows, less
    the variance of its score given what was seen (Louis 1982).
    """
    m, blocks = len(columns), hole_covariances(precision_of(gram, n), holes)

    def variance_of_row(task: tuple[Array, Array]) -> Array:
        contrast, parents = task
        residual, on_holes = contrast @ columns, contrast[holes.places]
        shared = jnp.sum(blocks * on_holes[None], axis=1)
        doubt, shared = jnp.sum(shared * on_holes, axis=0), holes.spread(shared, m)
        scores = columns * residual[None] + shared
        seen = (scores * shares[None]) @ scores.T
        # The second moment of the complete rows' score, less that of its seen part.
        lost = holes.total(blocks * (shares * (residual**2 + doubt))[None, None], m) - seen
        lost += (columns * (shares * (residual**2 + doubt))[None]) @ columns.T
        mixed = (columns * (shares * residual)[None]) @ shared.T
        lost += 2 * (mixed + mixed.T + (shared * shares[None]) @ shared.T)
        information = gram - lost / (contrast @ gram @ contrast)
        both = parents[:, None] & parents[None]
        inverse = solve(jnp.where(both, information, jnp.eye(m)), jnp.diag(1.0 * parents))
        return jnp.diag(inverse.T @ seen @ inverse) / (n - 1 - parents.sum())

    return lax.map(variance_of_row, (jnp.eye(len(slopes), m) - slopes, slopes != 0))
