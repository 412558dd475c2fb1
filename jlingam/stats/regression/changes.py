"""The evidence that each equation of a linear system changed between two sets of rows.

Of the c columns the first m are variables, and any others their past. All are in the deviations of
the normal rows, about their means. Evidence is minus the log of a p-value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import solve
from jlingam.stats.distributions.surprise import (
    normal_scores,
    of_a_z_score,
    persistence,
    z_of_a_variance,
)
from jlingam.stats.regression.least_squares import spread, subset

# A third to three times each of the first two ranks about as well, on all simulated designs.
_DRIFT = 0.1  # a slope's relative error, once its parent's mean has moved
_EXTRAPOLATION = 0.3  # and beyond the parent's usual range
_USUAL = 4.0  # deviations
_TURNED = 1 / 3  # the weight of the graph that the fault itself suggests
_LEAST_NOISE = 1e-3  # for a variable that its parents determine


class Rows(NamedTuple):
    """Padding is rows in which nothing was seen."""

    values: Array  # (c, r), zero unless seen
    seen: Array  # (c, r)


class System(NamedTuple):
    """The equations to test."""

    parents: Array  # (m, c)
    slopes: Array  # (m, c), NaN in the rows that are to be estimated
    is_still: Array  # (m,), the variables whose unit is the least move that counts


class Changes(NamedTuple):
    """What became of each equation."""

    evidence: Array  # (m,)
    kind: Array  # (m,) the clearest change: 0 for a shift, 1 for a spread, and 2 for a strength
    onset: Array  # (m,) the first row of the stretch that shows it best
    slopes: Array  # (m, c)
    residuals: Array  # (m, k) in the faulty rows, zero unless seen
    variance: Array  # (m,) of the residuals in the normal rows


def changes(normal: Rows, faulty: Rows, system: System, width: int, in_time: bool) -> Changes:
    """Test each equation for a shift, another spread, and another strength of a parent.

    A learned edge may point the wrong way. A variable seldom moves further than its cause, in
    deviations, so part of the evidence comes from the graph with such edges turned round.

    Args:
        normal: the rows before the fault.
        faulty: those after.
        system: the equations.
        width: no variable has more neighbours.
        in_time: whether the change may begin at any of the faulty rows.
    """
    m = len(system.parents)
    within, sizes = system.parents[:, :m], jnp.sqrt(_mean(faulty.values**2, faulty.seen))[:m]
    turned = (
        within & (sizes[:, None] > jnp.maximum(sizes[None], _USUAL)) & (sizes[None] > _USUAL / 2)
    )
    other = system._replace(
        parents=system.parents.at[:, :m].set(within & ~turned | turned.T),
        slopes=jnp.where((turned | turned.T).any(axis=1)[:, None], jnp.nan, system.slopes),
    )
    both, gram = jax.tree.map(lambda *own: jnp.stack(own), system, other), _covariance(normal)

    def tested(own: System) -> Changes:
        return _changes(normal, faulty, gram, own, width, in_time)

    def add(k: Array, found: Changes) -> Changes:
        """A loop, so that the tests are compiled once."""
        new = tested(jax.tree.map(lambda own: own[k], both))
        mixed = (1 - _TURNED) * found.evidence + _TURNED * new.evidence
        return select(k == 0, new, found._replace(evidence=mixed))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(tested, system))
    return lax.fori_loop(0, 1 + turned.any(), add, blank)


def _changes(
    normal: Rows, faulty: Rows, gram: Array, system: System, width: int, in_time: bool
) -> Changes:
    (m, c), sizes = system.parents.shape, system.parents.sum(axis=1)
    seen, is_new = normal.seen[:m], faulty.seen[:m]
    n = seen.sum(axis=1)
    slopes, leverage = _regressions(gram, n, system.parents, faulty.values, width)
    slopes = jnp.where(jnp.isnan(system.slopes), slopes, system.slopes)
    old, new = (rows.values[:m] - slopes @ _filled(rows, slopes) for rows in (normal, faulty))
    centre = _mean(old, seen)[:, None]
    old, new = (old - centre) * seen, (new - centre) * is_new
    variance = jnp.sum(old**2, axis=1) / jnp.maximum(n - 1 - sizes, 1)
    variance = jnp.maximum(variance, jnp.where(system.is_still, 1, _LEAST_NOISE**2))[:, None]

    # Each parent was the best of c, which in few rows flatters the fit.
    own = jnp.exp(jnp.minimum(2 * np.log(c) * sizes / jnp.maximum(n, 1), 5))[:, None]
    unknown = jnp.maximum(_mean(faulty.values**2, faulty.seen), 1)[:, None] * ~faulty.seen
    own += slopes**2 @ unknown / variance
    # The slopes' errors are much the same in every row, so more rows do not average them out.
    shared = leverage + (jnp.abs(slopes) @ _doubts(faulty)) ** 2 / variance
    old *= lax.rsqrt(variance)
    rho = persistence(old, seen)
    independent = jnp.maximum(n * (1 - rho) / (1 + rho), 1)
    scaled = new * lax.rsqrt(variance * (own + shared))
    scores, usual = normal_scores(old, seen, scaled, independent)
    # Any move at all lies beyond the values of a constant, so there its size must count.
    bound = jnp.where(system.is_still[:, None], jnp.abs(scaled), jnp.inf)
    scores = jnp.clip(scores, -bound, bound)

    def sums(values: Array | float) -> Array:
        """Sum over each stretch (m, stretches) that runs to the last row."""
        cells = values * is_new
        return lax.cumsum(cells, 1, reverse=True) if in_time else cells.sum(1, keepdims=True)

    k, rho, independent = jnp.maximum(sums(1.0), 1), rho[:, None], independent[:, None]
    serial = jnp.minimum(2 / (1 - rho), k - 1) * rho
    worth = k / (1 + serial + (k - 1 - serial) * sums(shared / (own + shared)) / k)
    mean, square = sums(scores) / k - usual.mean[:, None], sums(scores**2) / k + 1e-3
    by_shift = of_a_z_score(mean * lax.rsqrt(1 / worth + (k > 1) / independent))
    # Ties, and the allowances above, would pass for a smaller spread.
    may_shrink = (usual.square[:, None] > 0.9) & (sums(own + shared) < 1.2 * k) & (k >= 10)
    square /= jnp.maximum(usual.square[:, None], 0.9)
    by_spread = of_a_z_score(z_of_a_variance(square, worth, independent))
    by_spread *= (k > 1) & ((square > 1) | may_shrink)
    # Least squares made the residuals, and not their scores, uncorrelated with the parents.
    bounded = jnp.clip(scaled, -_USUAL, _USUAL)
    z = bounded @ faulty.values.T * lax.rsqrt(bounded**2 @ faulty.values.T**2 + 1e-20)
    z = jnp.max(jnp.abs(z) * system.parents, axis=1, keepdims=True)
    by_strength = of_a_z_score(
        z * jnp.sqrt(jnp.minimum(worth / k, 1 / (1 + k / independent)))[:, :1]
    )
    by_strength -= jnp.log(jnp.maximum(sizes, 1))[:, None]
    tests = jnp.stack([by_shift, by_spread, jnp.zeros_like(k).at[:, :1].set(by_strength)])
    count = jnp.minimum(k[:, 0], 3) * (k[:, 0] if in_time else 1)
    evidence = jax.nn.softplus(tests.max(axis=(0, 2)) - jnp.log(count)) * is_new.any(axis=1)
    onset = tests.max(axis=0).argmax(axis=1)
    return Changes(evidence, tests.max(axis=2).argmax(axis=0), onset, slopes, new, variance[:, 0])


def _regressions(
    gram: Array, n: Array, parents: Array, moves: Array, width: int
) -> tuple[Array, Array]:
    """Return the slopes (m, c), and the leverages (m, k) of rows with these ``moves`` (c, k).

    A unit prior on each slope lets a parent that never moved have an unknown effect.
    """

    def regress(task: tuple[Array, Array]) -> tuple[Array, Array]:
        i, chosen = task
        columns, used = subset(chosen, width)
        block, eye = gram[columns][:, columns] * (used[:, None] & used[None]), jnp.eye(len(used))
        own, rows = moves[columns] * used[:, None], n[i] + 1.0
        slopes = solve(block + eye * (1e-5 + rows**-2), gram[i, columns] * used)
        leverage = jnp.sum(own * solve(block * rows + eye, own), axis=0)
        return spread(slopes, columns, used, len(chosen)), jnp.maximum(leverage, 0)

    return lax.map(regress, (jnp.arange(len(parents)), parents))


def _doubts(faulty: Rows) -> Array:
    """Say how far (c, k) each cell's effect may be from its slope's, for a slope of 1."""
    moved = (
        jnp.abs(_mean(faulty.values, faulty.seen)) - 2 * (faulty.seen.sum(axis=1) + 1e-9) ** -0.5
    )
    beyond = jnp.maximum(jnp.abs(faulty.values) - _USUAL, 0)
    return jnp.hypot(_DRIFT * jnp.maximum(moved, 0)[:, None], _EXTRAPOLATION * beyond)


def _mean(values: Array, seen: Array) -> Array:
    return jnp.sum(values * seen, axis=1) / jnp.maximum(seen.sum(axis=1), 1)


def _covariance(rows: Rows) -> Array:
    """With gaps these are the products of the filled cells, which stay positive definite."""
    scale = lax.rsqrt(jnp.maximum(rows.seen.sum(axis=1), 1.0))
    return rows.values @ rows.values.T * scale[:, None] * scale[None]


def _filled(rows: Rows, slopes: Array) -> Array:
    """Let a missing variable be what its parents predict, through up to three missing ones."""
    m = len(slopes)

    def fill(_: Array, values: Array) -> Array:
        return values.at[:m].set(jnp.where(rows.seen[:m], rows.values[:m], slopes @ values))

    has_gaps = (rows.seen[:m].any(axis=0)[None] & ~rows.seen[:m]).any()
    return lax.fori_loop(0, 3 * has_gaps, fill, rows.values)
