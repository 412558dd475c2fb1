"""One step of the DirectLiNGAM search: the variable with the least evidence of having a cause."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.search.links import Links

# (candidate, others (k,)) -> (k,): the evidence from each that the candidate is not exogenous
Evidence = Callable[[Array, Array], Array]

_SORTED_TILE = 16  # with wider tiles than this, sorting the pairs costs more than it saves


class Tests(NamedTuple):
    """What earlier steps measured of the evidence against each variable."""

    pairs: Array  # (m, m) from each other variable
    expected: Array  # (m,) the sum of that over those that are left
    witnesses: Array  # (m,) how many of those gave any
    bounds: Array  # (m,) from below, of what that sum is now; kept only with `Links`
    gave_nan: Array

    @staticmethod
    def none(m: int) -> "Tests":
        """Return the tests of m variables before the first step."""
        zeros = jnp.zeros(m)
        return Tests(jnp.zeros((m, m)), zeros, jnp.zeros(m, int), zeros, jnp.asarray(False))

    def after_change(self, variable: Array) -> "Tests":
        """Drop the bounds that rest on the residual of one ``variable``."""
        is_outdated = (self.pairs[:, variable] > 0) | (jnp.arange(len(self.bounds)) == variable)
        return self._replace(bounds=jnp.where(is_outdated, 0, self.bounds))

    def without(self, variable: Array) -> "Tests":
        """Leave out the evidence from a ``variable`` that has been placed."""
        evidence = self.pairs[:, variable]
        witnesses = self.witnesses - (evidence != 0)
        # What rounding leaves of a sum must not choose between variables that tie.
        expected = jnp.where(witnesses > 0, self.expected - evidence, 0)
        return self.after_change(variable)._replace(expected=expected, witnesses=witnesses)


class _Contest(NamedTuple):
    winner: Array
    least: Array  # the winner's total
    is_waiting: Array  # (m,) the candidates that may still beat it
    tests: Tests


def most_exogenous(
    evidence: Evidence,
    candidates: Array,
    is_left: Array,
    tests: Tests,
    links: Links | None,
    tile: int,
    may_be_negative: bool,
) -> tuple[Array, Tests]:
    """Return the candidate with the least total evidence against it, and the ``tests`` anew.

    It is found by branch and bound. The last tests bring up first the likely winner, and each other
    candidate's most damaging pairs, so most are beaten after one ``tile`` of pairs. With ``links``
    only linked pairs count, and a candidate wins at once if chance explains what is against it.
    """
    m, left_count, left_first = len(is_left), is_left.sum(), jnp.argsort(~is_left)

    def partners_of(cause: Array, last_evidence: Array) -> tuple[Array, Array]:
        """Return the variables to compare it with, the most telling first; and how many count."""
        is_other = is_left & (jnp.arange(m) != cause)
        if links:
            return links.strongest(cause, is_other)
        if tile <= _SORTED_TILE:
            others = jnp.argsort(jnp.where(is_other, -last_evidence, jnp.inf))
        else:
            others = jnp.where(left_first == cause, left_first[left_count - 1], left_first)
        return others, left_count - 1

    def try_candidate(last: _Contest) -> _Contest:
        pairs, expected, witnesses, bounds, gave_nan = last.tests
        cause = jnp.argmin(jnp.where(last.is_waiting, expected, jnp.inf))
        # A part of a total bounds it only if no evidence is negative, as a caller's measure may be.
        is_unbounded = may_be_negative and (pairs < 0).any()
        others, count = partners_of(cause, pairs[cause])

        def may_win(carry: tuple[Array, Array, Array]) -> Array:
            done, total, _ = carry
            return (done < count) & ((total < last.least) | is_unbounded)

        def add_tile(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, total, row = carry
            places = done + jnp.arange(tile)
            partners, is_real = others[jnp.minimum(places, len(others) - 1)], places < count
            found = jnp.where(is_real, jnp.clip(evidence(cause, partners), -1e30, 1e30), 0)
            row = row.at[jnp.where(is_real, partners, m)].set(found, mode="drop")
            return done + tile, total + jnp.nansum(found), row

        start = jnp.asarray(0), jnp.zeros(()), jnp.zeros(m) if links else pairs[cause]
        _, total, row = lax.while_loop(may_win, add_tile, start)
        is_nan, least = jnp.isnan(row), jnp.minimum(total, last.least)
        row = jnp.where(is_nan, 0, row)
        is_waiting = last.is_waiting & (jnp.arange(m) != cause)
        if links:
            is_waiting &= (bounds < least) & (least > links.chance**2)
            bounds = bounds.at[cause].set(total)
        tests = Tests(
            pairs=pairs.at[cause].set(row),
            expected=expected.at[cause].set(row.sum(where=is_left)),
            witnesses=witnesses.at[cause].set(jnp.sum((row != 0) & is_left)),
            bounds=bounds,
            gave_nan=gave_nan | is_nan.any(),
        )
        return _Contest(jnp.where(total < last.least, cause, last.winner), least, is_waiting, tests)

    to_test = candidates & (candidates.sum() > 1)  # a lone one wins untested
    start = _Contest(candidates.argmax(), jnp.full((), jnp.inf), to_test, tests)
    last = lax.while_loop(lambda last: last.is_waiting.any(), try_candidate, start)
    return last.winner, last.tests
