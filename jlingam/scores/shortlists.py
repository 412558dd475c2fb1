"""Choosing a variable's parents among many columns, by stepwise regression in a few of them.

A short list is tried first. A long one follows if the parents nearly fill it, or if the residual
calls for a column that it lacks. So no edge is out of reach, and few regressions are large. With
few rows the list stays short, since a longer one would let in parents by chance.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.workarounds import column_maxima, sparse_matmul
from jlingam.scores.curved import Curves, linear_part
from jlingam.stats import tuning
from jlingam.stats.regression.stepwise import Candidates, stepwise

# A column's rank in a list. The bonuses outweigh any correlation, and so make three tiers.
_BONUS_IF_PARENT = 8
_BONUS_IF_FAVOURED = 4
_MARGINAL_WEIGHT = 0.1  # of its correlation with the response, beside that with the residual
_CROWDED = 3 / 4  # of a short list; with so many parents it has little room for others
_MOST_LONG_LISTS = 4  # in one selection; the next one goes on from where it ended


class Regression(NamedTuple):
    """What the choice of one variable's parents reads. The terms are c columns, and any curves."""

    gram: Array  # (c, c) of the columns
    curves: Curves | None
    cross: Array  # the response's mean products with the terms
    square: Array  # and with itself
    n: Array
    rows: Array  # of the table, without its padding
    penalties: Array  # (c,)
    allowed: Array  # (c,)
    required: Array  # (c,)
    favoured: Array  # (c,) listed before all but the present parents

    def candidates(self, effects: Array) -> Candidates:
        """Return the masks (c,) of a selection that starts from ``effects`` (c,)."""
        return Candidates(self.allowed, effects != 0, self.required)


class _Growth(NamedTuple):
    effects: Array  # (c,)
    converged: Array
    goes_on: Array
    lists: Array  # how many long ones have been tried


def longest_list(rows: int, limit: int) -> int:
    """Return how many columns a long list has, with so many ``rows``."""
    return min(max(rows // tuning.ROWS_PER_CANDIDATE, tuning.SHORTLIST), limit)


def select_parents(regression: Regression, start: Array, longest: int) -> tuple[Array, Array]:
    """Return the effects (c,) that `stepwise` reaches from ``start`` (c,), and if it converged.

    A long list has at most ``longest`` columns.
    """
    c = len(start)
    if c <= tuning.SHORTLIST:
        return _select_among(regression, start, jnp.arange(c), regression.candidates(start))
    columns, candidates = _list_columns(regression, start, tuning.SHORTLIST)
    found = _select_among(regression, start, columns, candidates)
    if longest == tuning.SHORTLIST:
        return found
    effects, converged = found
    initial = regression.candidates(start).initial
    is_crowded = jnp.sum((effects != 0) | initial) >= _CROWDED * tuning.SHORTLIST
    must_grow = is_crowded | _calls_for_more(regression, effects, columns)
    must_grow &= regression.rows // tuning.ROWS_PER_CANDIDATE > tuning.SHORTLIST  # despite padding
    was_cut = initial.sum() > tuning.SHORTLIST  # so the short list lost some of the start
    growth = _Growth(jnp.where(was_cut, start, effects), converged, must_grow, jnp.asarray(0))
    # In a batch, every regression would take the long list if any one needed it.
    return one_by_one(functools.partial(_grow, longest))(regression, growth)


def _grow(longest: int, regression: Regression, first: _Growth) -> tuple[Array, Array]:
    """Go on in long lists, each drawn up for the last residual, while that calls for more."""

    def in_long_list(last: _Growth) -> _Growth:
        columns, candidates = _list_columns(regression, last.effects, longest)
        effects, converged = _select_among(regression, last.effects, columns, candidates)
        has_changed = ((effects != 0) != (last.effects != 0)).any()
        goes_on = has_changed & _calls_for_more(regression, effects, columns)
        return _Growth(
            effects, converged, goes_on & (last.lists + 1 < _MOST_LONG_LISTS), last.lists + 1
        )

    return lax.while_loop(lambda last: last.goes_on, in_long_list, first)[:2]


def _calls_for_more(regression: Regression, effects: Array, columns: Array) -> Array:
    """Tell whether any but the listed ``columns`` (k,) would pay beside these ``effects`` (c,)."""
    cross, slopes = regression.cross[: len(effects)], effects[columns]
    listed = regression.gram[columns]
    with_residual, variance = cross - slopes @ listed, regression.square - slopes @ cross[columns]
    # A column gains by the part of it that the parents leave, which is at most what one leaves.
    by_parent = jnp.where(slopes[:, None] != 0, listed**2, 0)
    unexplained = 1 - column_maxima(by_parent)
    pays = regression.n * with_residual**2 > regression.penalties * variance * unexplained
    return (pays & regression.allowed).at[columns].set(False).any()


def _list_columns(regression: Regression, start: Array, length: int) -> tuple[Array, Candidates]:
    """Return the columns (k,) that are worth trying, and their candidates (k,).

    Present parents come first, then the favoured, then those that correlate most with the residual.
    If the ``length`` reaches c, the columns keep their order.
    """
    c, candidates = len(start), regression.candidates(start)
    k, cross = min(c, length), regression.cross[:c]
    # Padding lengthens the array, but must not lengthen the list.
    by_rows = jnp.maximum(regression.rows // tuning.ROWS_PER_CANDIDATE, tuning.SHORTLIST)
    is_listed = jnp.arange(k) < by_rows  # by rank

    def ranked() -> Array:
        fitted = sparse_matmul(jnp.where(candidates.allowed, start, 0), regression.gram)
        relevance = jnp.abs(cross - fitted) + _MARGINAL_WEIGHT * jnp.abs(cross)
        bonus = jnp.where(candidates.initial, _BONUS_IF_PARENT, 0)
        bonus += jnp.where(regression.favoured, _BONUS_IF_FAVOURED, 0)
        return lax.top_k(jnp.where(candidates.allowed, relevance + bonus, -1), k)[1]

    if k < c:
        columns = ranked()
        return columns, Candidates._make(mask[columns] & is_listed for mask in candidates)

    def listed_by_column() -> Array:
        return jnp.zeros(c, bool).at[ranked()].set(is_listed)

    kept = lax.cond(by_rows < c, listed_by_column, lambda: is_listed)
    return jnp.arange(c), Candidates._make(mask & kept for mask in candidates)


def _select_among(
    regression: Regression, start: Array, columns: Array, candidates: Candidates
) -> tuple[Array, Array]:
    """Run `stepwise` in some ``columns`` (k,), and in the most promising of any curves."""
    gram, curves, cross, square, n, _, penalties, allowed, *_ = regression
    c = len(gram)
    if curves:
        gram = curves.gram
        columns, candidates = curves.append_best(columns, candidates, cross, start, allowed)
    elif len(columns) == c:
        return stepwise(gram, cross, square, n, candidates, penalties)
    among = gram[columns[:, None], columns[None]]
    found, converged = stepwise(
        among, cross[columns], square, n, candidates, penalties[columns % c]
    )
    coefficients = jnp.zeros(len(gram)).at[columns].set(found)
    return linear_part(coefficients) if curves else coefficients, converged
