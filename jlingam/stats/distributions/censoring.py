"""The values that a floor, a ceiling or a dropout hides, drawn given the rest of their row.

The model is a Gaussian copula: the columns' normal scores are jointly Gaussian. So it allows for
any scale and for outliers, and favours no direction. Each function takes ``columns`` (c, r), their
cells' ``sides`` (c, r), each a `Side`, and the ``weights`` (r,) of a sample of ``n``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jlingam.runtime.lapack import solve
from jlingam.runtime.workarounds import sum_by
from jlingam.stats import tuning
from jlingam.stats.distributions.ties import Side
from jlingam.stats.resampling import draw_rows
from jlingam.stats.scaling import centred_and_covariance

_SWEEPS = 20  # of Gibbs' sampler, which forgets its start at the rate of the hidden fraction
_REACH = 0.7  # in normal scores, of each of the two stretches that a tail is extrapolated from
_TAIL_CURVATURES = (-0.5, 1.0)  # for each such stretch; a Laplace tail has about -0.2
_EDGE = 0.05  # of the values, in each of the two stretches beside a point mass
_THINNING = 2.1  # the first one's length over the second's: 1 at a cut, and 4 in a Gaussian's tail
_GRID = 2**20  # of the uniform draws
_TINY = 1e-6


class _Marginal(NamedTuple):
    """The distribution of one column, or with a leading axis of each."""

    scores: Array  # (r,) of each cell; for a point mass at an end, that of its middle
    probabilities: Array  # (r,) of a lower value, for the cells in sorted order
    quantiles: Array  # (r,) their values; a point mass has that of the nearest other cell
    limits: Array  # (2,) the scores at which the floor ends and the ceiling begins


def explain_point_masses(
    columns: Array, sides: Array, weights: Array, n: Array
) -> tuple[Array, Array]:
    """Mark the columns (c,) whose point mass is dropouts, and those where it is a part of its own.

    The other columns tell. If the mass hides a tail, they differ in its rows by what their slopes
    on the column predict. If cells dropped out at random, they do not differ. Otherwise, whether
    a cell is at the mass has causes or effects of its own.
    """
    c, is_hidden = len(columns), sides != Side.NONE
    is_mass = is_hidden & (sides != Side.MISSING)
    marginals = jax.vmap(_marginal, (0, 0, None, None))(columns, sides, weights, n)
    scores = marginals.scores

    def centre(rows: Array, weights: Array) -> Array:
        return rows - jnp.sum(rows * weights, axis=1, keepdims=True)

    marks = centre(jnp.where(is_mass, jnp.sign(sides), 0.0), weights[None])
    marks *= weights[None] * lax.rsqrt(marks**2 @ weights + _TINY)[:, None]
    seen = jnp.where(is_hidden, 0, weights[None])
    deviations = centre(scores, seen / (seen.sum(axis=1, keepdims=True) + _TINY))
    squares = jnp.sum(deviations**2 * seen, axis=1, keepdims=True) + _TINY
    slopes = (deviations * seen) @ scores.T / squares

    # At [j, k], the covariance of column k with j's marks, and what a hidden tail leaves of it.
    observed = marks @ scores.T
    with_itself = jnp.diag(observed)[:, None]
    differences = jnp.stack([observed, observed - slopes * with_itself]) * (1 - jnp.eye(c))[None]
    chance = jnp.stack([jnp.ones_like(squares), 1 + with_itself**2 / squares]) / n
    differs, misfits = (differences**2 / chance).max(axis=2) > jnp.log(n * c**2)  # extended BIC
    total, left = jnp.sum(differences**2 - chance, axis=2)
    is_apart = jax.vmap(_is_apart)(columns, sides, marginals)
    is_large = is_mass @ weights > tuning.LEAST_OWN_PART
    is_no_tail = is_apart | is_large & misfits & (left > tuning.CENSORING_MISFIT * total)
    return ~differs & (is_apart | misfits), differs & is_no_tail


def draw_hidden_values(
    columns: Array,
    sides: Array,
    weights: Array,
    n: Array,
    seed: Array,
    tables: tuple[Array, int] | None,
) -> Array:
    """Return the ``columns`` with a draw in each cell that is at a point mass.

    The draws follow the ``seed`` (2,) and the rows' values, and not the order of the rows or of the
    columns. Any ``tables`` are each row's (r,) and their number; each has its own means.
    """
    (c, r), is_hidden = columns.shape, sides != Side.NONE
    marginals = jax.vmap(_marginal, (0, 0, None, None))(columns, sides, weights, n)
    sizes = jnp.where(weights > 0, jnp.sum(columns**2, axis=0), jnp.inf)
    ranks = jnp.zeros(r, int).at[jnp.argsort(sizes)].set(jnp.arange(r))
    has_hidden = is_hidden.any(axis=1)
    in_turn = jnp.argsort(jnp.where(has_hidden, jnp.abs(columns) @ weights, jnp.inf))
    source, g = tables or (jnp.zeros(r, int), 1)

    def sweep(count: Array, scores: Array) -> Array:
        totals = sum_by(weights, source, g)[:, None] + _TINY / n
        means = (sum_by(scores.T * weights[:, None], source, g) / totals)[source].T
        covariance = centred_and_covariance(scores - means, weights)[1]
        precision = solve(covariance + jnp.eye(c) / n, jnp.eye(c))

        def redraw(turn: Array, scores: Array) -> Array:
            j = in_turn[turn]
            mean = scores[j] - precision[j] @ (scores - means) / precision[j, j]
            own_seed = seed.at[1].add((count * c + turn).astype(jnp.uint32))
            uniform = (draw_rows(own_seed, _GRID, ranks) + 0.5) / _GRID
            deviation = lax.rsqrt(precision[j, j])
            drawn = _truncated_normal(mean, deviation, sides[j], marginals.limits[j], uniform)
            return scores.at[j].set(jnp.where(is_hidden[j], drawn, scores[j]))

        return lax.fori_loop(0, has_hidden.sum(), redraw, scores)

    scores = lax.fori_loop(0, _SWEEPS, sweep, marginals.scores)
    return jnp.where(is_hidden, jax.vmap(_values_at)(scores, marginals), columns)


def _marginal(column: Array, sides: Array, weights: Array, n: Array) -> _Marginal:
    """Rank one ``column`` (r,) by the ``weights``, without its lost cells. Ties share a score."""
    is_seen = sides == Side.NONE
    weights = jnp.where(sides >= Side.ANYWHERE, 0, weights)
    weights /= weights.sum() + _TINY / n
    placed = jnp.select([sides == Side.FLOOR, sides == Side.CEILING], [-jnp.inf, jnp.inf], column)
    order = jnp.argsort(placed)
    ordered, cumulative = placed[order], jnp.cumsum(weights[order])
    starts_a_run = jnp.append(True, ordered[1:] != ordered[:-1])
    below = lax.cummax(jnp.where(starts_a_run, cumulative - weights[order], 0))
    up_to = lax.cummin(jnp.where(jnp.roll(starts_a_run, -1), cumulative, 1), reverse=True)
    ends = jnp.stack([weights @ (sides == Side.FLOOR), 1 - weights @ (sides == Side.CEILING)])
    scores = ndtri(jnp.clip(jnp.append((below + up_to) / 2, ends), 0.5 / n, 1 - 0.5 / n))
    least, minus_greatest = jnp.where(is_seen[None], jnp.stack([column, -column]), jnp.inf).min(
        axis=1
    )
    return _Marginal(
        scores=jnp.where(sides >= Side.ANYWHERE, 0, column.at[order].set(scores[:-2])),
        probabilities=cumulative - weights[order] / 2,
        quantiles=jnp.clip(ordered, least, -minus_greatest),
        limits=scores[-2:],
    )


def _is_apart(column: Array, sides: Array, marginal: _Marginal) -> Array:
    """Tell whether a point mass cannot hide a tail.

    It cannot if it lies among the other values, or if they thin out before they reach it.
    """
    ends = ndtr(marginal.limits)
    inward = _EDGE * (ends[1] - ends[0]) * np.outer([1, -1], np.arange(3))
    values = jnp.interp(ends[:, None] + inward, marginal.probabilities, marginal.quantiles)
    first, second = jnp.abs(jnp.diff(values, axis=1)).T
    is_at_end = sides[None] == np.array([Side.FLOOR, Side.CEILING])[:, None]
    gaps = jnp.where(is_at_end, jnp.abs(column[None] - values[:, :1]), 0).max(axis=1)
    thins_out = (first > _THINNING * second) & (_THINNING * gaps > second) & (second > 0)
    return thins_out.any() | (sides == Side.ANYWHERE).any()


def _truncated_normal(
    mean: Array, deviation: Array, sides: Array, limits: Array, uniform: Array
) -> Array:
    """Return Gaussian draws (r,) beyond the limit on each cell's side, from ``uniform`` ones."""
    is_floor = sides == Side.FLOOR
    outward, limit = jnp.where(is_floor, -1, 1), jnp.where(is_floor, limits[0], limits[1])
    least = jnp.where(sides >= Side.ANYWHERE, -jnp.inf, outward * (limit - mean) / deviation)
    beyond = -ndtri(jnp.maximum(uniform * ndtr(-least), 1e-30))
    return mean + outward * deviation * jnp.maximum(beyond, least)


def _values_at(scores: Array, marginal: _Marginal) -> Array:
    """Return the values (r,) of one column's normal ``scores`` (r,).

    Beyond a limit the quantiles go on as a + b exp(k score), which is exact for a Gaussian or a
    log-normal column. It passes through those at the limit and at two points further in.
    """
    low, high = marginal.limits
    reach = jnp.minimum(_REACH, (high - low) / 2)
    inward = reach * jnp.arange(3)
    wanted = jnp.concatenate([low + inward, high - inward, scores])
    values = jnp.interp(ndtr(wanted), marginal.probabilities, marginal.quantiles)
    first, second = jnp.diff(values[:6].reshape(2, 3), axis=1).T
    growth = jnp.log((jnp.abs(second) + _TINY) / (jnp.abs(first) + _TINY))
    growth = jnp.clip(growth, *_TAIL_CURVATURES)[:, None]
    growth = jnp.where(jnp.abs(growth) < 1e-3, 1e-3, growth)
    depths = jnp.minimum(jnp.stack([scores - low, high - scores]), 0) / (reach + _TINY)
    return values[6:] + first @ (jnp.expm1(growth * depths) / jnp.expm1(growth))
