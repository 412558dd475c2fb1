"""A mean that is a sum of curves: of each input, and of one linear combination of them.

A curve is a sum of a few rounded corners, sqrt(1/4 + (x - knot)^2), so it goes on as a line beyond
the data. The corners are chosen one at a time, as in Friedman's (1991) adaptive splines. The search
for a graph makes do with the two curves of `smooth`, which tell a direction but bias an effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.stats.regression.least_squares import least_squares
from jlingam.stats.scaling import safe_sqrt

MOST_CURVES = 12  # corners in one equation
_KNOTS = np.array([-3, -2, -1.3, -0.65, 0, 0.65, 1.3, 2, 3])  # in standard deviations
_FEWEST_BEYOND = 10  # rows on each side of a knot
_DETERMINED = 1e-4  # the variance that a corner must have beyond the terms so far
_FURTHER_CORNER = 4.0  # the score statistic that a curve needs for one more; about the 5% level
_ROUNDS = 3  # of choosing corners; between them the combination takes a Gauss-Newton step


class CurveFit(NamedTuple):
    """A mean of p inputs. Padding has a weight of zero."""

    slopes: Array  # (p,)
    combination: Array  # (p,)
    sources: Array  # (t,) the input that each corner bends; p for the combination
    knots: Array  # (t,)
    weights: Array  # (t,)


def corner(x: Array, knots: Array) -> Array:
    """Return sqrt(1/4 + (x - knot)^2) for each row of ``x`` (t, r) and its knot (t,)."""
    return jnp.sqrt(0.25 + (x - knots[:, None]) ** 2)


def fit_curves(values: Array, inputs: Array, slopes: Array, weights: Array, n: Array) -> CurveFit:
    """Improve the ``slopes`` (p,) of ``values`` (r,) on standardised ``inputs`` (p, r) by curves.

    An input that is not in use is zero. If no corner pays, the slopes stay as they are.
    """
    p, roots = len(inputs), safe_sqrt(weights)
    lines = jnp.vstack([inputs, jnp.ones_like(values)])
    is_used = (inputs != 0).any(axis=1)
    has_combination = is_used.sum() > 1
    combination = has_combination * slopes / jnp.sqrt((slopes @ inputs) ** 2 @ weights + 1e-12)

    def refit(state: tuple[Array, CurveFit]) -> tuple[Array, CurveFit]:
        count, last = state
        bent = jnp.vstack([inputs, last.combination @ inputs])
        sources, knots, is_chosen = _choose_corners(values, lines, bent, weights, n)
        corners = corner(bent[sources], knots)

        def regress(extra: Array, is_extra_used: Array) -> Array:
            design = jnp.vstack([corners, extra, lines]) * roots[None]
            used = jnp.concatenate([is_chosen, is_extra_used, is_used, jnp.ones(1, bool)])
            return least_squares(design.T, values * roots, used, 1e-3 / n)

        found = regress(jnp.zeros_like(inputs), jnp.zeros(p, bool))
        heights = found[:MOST_CURVES]
        of_combination = jnp.where(sources == p, heights, 0)
        steepness = of_combination @ ((bent[sources] - knots[:, None]) / corners)
        goes_on = of_combination.any() & (count + 1 < _ROUNDS)
        # The largest coefficient stays, or the combination's scale would drift with the knots'.
        may_move = is_used & (jnp.arange(p) != jnp.abs(last.combination).argmax())
        step = lax.cond(
            goes_on,
            lambda: regress(steepness[None] * inputs, may_move)[MOST_CURVES : MOST_CURVES + p],
            lambda: jnp.zeros(p),
        )
        moved = last.combination + jnp.clip(step, -0.5, 0.5)
        new_slopes = jnp.where(is_chosen.any(), found[-p - 1 : -1], slopes)
        fit = CurveFit(new_slopes, moved, sources, knots, heights)
        return jnp.where(goes_on, count + 1, _ROUNDS), fit

    nothing = jnp.zeros(MOST_CURVES)
    start = CurveFit(slopes, combination, jnp.zeros(MOST_CURVES, int), nothing, nothing)
    return lax.while_loop(lambda state: state[0] < _ROUNDS, refit, (jnp.asarray(0), start))[1]


def _choose_corners(
    values: Array, lines: Array, bent: Array, weights: Array, n: Array
) -> tuple[Array, Array, Array]:
    """Return the sources and knots (t,) of corners of ``bent`` (k, r), and which are not padding.

    Each is the best of those that pass a score test beside the ``lines`` (q, r) and the corners so
    far. Its variance is the sandwich's, so neither a changing spread nor a few far rows pass it.
    """
    k = len(bent)
    sources, knots = np.repeat(np.arange(k), len(_KNOTS)), np.tile(_KNOTS, k)
    above = (bent[sources] > knots[:, None]) @ weights
    has_rows = n * jnp.minimum(above, 1 - above) >= _FEWEST_BEYOND
    to_start = jnp.log(n) + 2 * jnp.log(jnp.maximum((bent != 0).any(axis=1).sum(), 1))

    def without(rows: Array, direction: Array) -> Array:
        slopes = rows @ (direction * weights) / (direction**2 @ weights + 1e-12)
        return rows - slopes[:, None] * direction[None]

    # The last row is the response. Each row is kept orthogonal to the terms so far.
    rows = jnp.vstack([lines, corner(bent[sources], jnp.asarray(knots)), values])
    rows = lax.fori_loop(0, len(lines), lambda j, rows: without(rows, rows[j]), rows)
    State = tuple[Array, Array, Array, Array]  # the rows, the corners, their count, and if it paid

    def take_best(state: State) -> State:
        rows, chosen, count, _ = state
        corners, residuals = rows[:-1], rows[-1]
        products, variances = corners @ (residuals * weights), corners**2 @ weights
        statistics = n * products**2 / (corners**2 @ (residuals**2 * weights) + 1e-30)
        taken = jnp.where(jnp.arange(MOST_CURVES) < count, jnp.asarray(sources)[chosen], -1)
        is_bent = (sources[:, None] == taken[None]).any(axis=1)
        passes = statistics > jnp.where(is_bent, _FURTHER_CORNER, to_start)
        passes &= has_rows & (variances > _DETERMINED)
        best = jnp.where(passes, products**2 / (variances + 1e-30), -1).argmax()
        pays = passes.any()
        return without(rows, corners[best]), chosen.at[count].set(best), count + pays, pays

    start = rows[len(lines) :], jnp.zeros(MOST_CURVES, int), jnp.asarray(0), jnp.asarray(True)
    _, chosen, count, _ = lax.while_loop(lambda s: s[3] & (s[2] < MOST_CURVES), take_best, start)
    return jnp.asarray(sources)[chosen], jnp.asarray(knots)[chosen], jnp.arange(MOST_CURVES) < count
