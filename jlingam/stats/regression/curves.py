"""A mean that is a sum of curves: of each input, and of one linear combination of them.

A curve is a sum of a few rounded corners, sqrt(1/4 + (x - knot)^2), so it goes on as a line beyond
the data. The corners are chosen one at a time, as in Friedman's (1991) adaptive splines. The search
for a graph makes do with the two curves of `smooth`, which tell a direction but bias an effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import rounding_ridge
from jlingam.runtime.workarounds import diagonal

MOST_CURVES = 12  # corners in one equation
_KNOTS = np.array([-3, -2, -1.3, -0.65, 0, 0.65, 1.3, 2, 3])  # in standard deviations
_FEWEST_BEYOND = 10  # rows on each side of a knot
_DETERMINED = 1e-4  # the variance that a corner must have beyond the terms so far
_FURTHER_CORNER = 4.0  # the score statistic that a curve needs for one more; about the 5% level
_TESTED = 8  # corners in each step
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
    p, lines = len(inputs), jnp.vstack([inputs, jnp.ones_like(values)])
    is_used = (inputs != 0).any(axis=1)
    has_combination = is_used.sum() > 1
    combination = has_combination * slopes / jnp.sqrt((slopes @ inputs) ** 2 @ weights + 1e-12)
    sources, knots = np.repeat(np.arange(p + 1), len(_KNOTS)), np.tile(_KNOTS, p + 1)
    to_start = jnp.log(n) + 2 * jnp.log(jnp.maximum(is_used.sum() + has_combination, 1))

    def refit(state: tuple[Array, CurveFit]) -> tuple[Array, CurveFit]:
        count, last = state
        bent = jnp.vstack([inputs, last.combination @ inputs]).repeat(len(_KNOTS), axis=0)
        corners = corner(bent, jnp.asarray(knots))
        above = (bent > knots[:, None]) @ weights
        has_rows = n * jnp.minimum(above, 1 - above) >= _FEWEST_BEYOND
        rows = jnp.vstack([corners, values])
        on_lines = _regress(rows, lines, weights)
        rows -= on_lines @ lines
        heights = _select_corners(rows, sources, has_rows, to_start, weights, n)
        mixture = jnp.append(-heights, 1)  # of the rows, which gives the residual
        chosen = lax.top_k(jnp.abs(heights), MOST_CURVES)[1]

        def gauss_newton_step() -> Array:
            joint = slice(-len(_KNOTS), None)
            steepness = heights[joint] @ ((bent[joint] - _KNOTS[:, None]) / corners[joint])
            # The largest coefficient stays, or the combination's scale would drift with the knots'.
            may_move = jnp.arange(p) != jnp.abs(last.combination).argmax()
            by_combination = jnp.where(may_move[:, None], steepness[None] * inputs, 0)
            by_heights = jnp.where(heights[chosen, None] != 0, rows[chosen], 0)
            design = jnp.vstack([by_combination, by_heights, lines])
            return jnp.clip(_regress((mixture @ rows)[None], design, weights)[0, :p], -0.5, 0.5)

        goes_on = heights[-len(_KNOTS) :].any() & (count + 1 < _ROUNDS)
        fit = CurveFit(
            slopes=jnp.where(heights.any(), (mixture @ on_lines)[:p], slopes),
            combination=last.combination + lax.cond(goes_on, gauss_newton_step, lambda: 0 * slopes),
            sources=jnp.asarray(sources)[chosen],
            knots=jnp.asarray(knots)[chosen],
            weights=heights[chosen],
        )
        return jnp.where(goes_on, count + 1, _ROUNDS), fit

    nothing = jnp.zeros(MOST_CURVES)
    start = CurveFit(slopes, combination, jnp.zeros(MOST_CURVES, int), nothing, nothing)
    return lax.while_loop(lambda state: state[0] < _ROUNDS, refit, (jnp.asarray(0), start))[1]


def _regress(rows: Array, design: Array, weights: Array) -> Array:
    """Return the coefficients (k, q) of ``rows`` (k, r) on a ``design`` (q, r)."""
    weighted = design * weights[None]
    gram = weighted @ design.T + rounding_ridge(1e-6) * jnp.eye(len(design))
    return solve(gram, weighted @ rows.T).T


def _select_corners(
    rows: Array, sources: np.ndarray, is_allowed: Array, to_start: Array, weights: Array, n: Array
) -> Array:
    """Return the coefficients (k,) of the last of the ``rows`` (k + 1, r) on a few of the rest.

    Each is the best of those that pass a score test beside the ones so far, with a statistic of
    ``to_start`` if it is the first of its source. The test's variance is the sandwich's, so neither
    a changing spread nor a few far rows pass it.
    """
    k = len(rows) - 1
    # For each row: the products of its residual with all rows, then that residual as a mixture.
    table = jnp.hstack([(rows * weights[None]) @ rows.T, jnp.eye(k + 1)])

    def take_best(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, is_chosen, _ = state
        products, variances = table[k, :k], diagonal(table[:k, :k])
        is_open = is_allowed & (variances > _DETERMINED)
        gains = jnp.where(is_open, products**2 / jnp.maximum(variances, _DETERMINED), 0)
        needed = jnp.where(
            (sources[:, None] == sources[None]) @ is_chosen, _FURTHER_CORNER, to_start
        )
        # Only the likeliest few are tested, since a test reads all the rows.
        tested = lax.top_k(gains / needed, _TESTED)[1]
        residuals = table[jnp.append(tested, k), k + 1 :] @ rows
        spreads = residuals[:-1] ** 2 @ (residuals[-1] ** 2 * weights)
        passes = is_open[tested] & (n * products[tested] ** 2 > needed[tested] * spreads)
        best, pays = tested[jnp.where(passes, gains[tested], -1).argmax()], passes.any()
        table -= jnp.where(pays, 1 / variances[best], 0) * table[:, best, None] * table[None, best]
        is_chosen |= pays & (jnp.arange(k) == best)
        return table, is_chosen, pays & (is_chosen.sum() < MOST_CURVES)

    start = table, jnp.zeros(k, bool), jnp.asarray(True)
    table, _, _ = lax.while_loop(lambda state: state[2], take_best, start)
    return -table[k, k + 1 : -1]
