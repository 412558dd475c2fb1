"""From one whole model to a local optimum: Wald and score tests propose, and a refit decides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import solve
from jlingam.search.whole.misfit import Fitted, Moments, blank_fit, dispersion, fit_strengths
from jlingam.search.whole.rules import (
    Rules,
    entry_penalties,
    obeys,
    on_forbidden_paths,
    total_penalty,
)

_FIRST_CHANGES = 4  # in one proposal; doubled after each that pays
_SLIGHT_GAIN = 1e-3
_MOST_REFITS = 40
_MOST_REFUSALS = 3  # of single changes


class _Descent(NamedTuple):
    best: Fitted
    cost: Array
    proposal: Array  # (m, m + k)
    refused: Array  # (m, m + k) the entries whose change did not pay
    most_changes: Array
    refits: Array


def descend(moments: Moments, rules: Rules, effects: Array) -> tuple[Fitted, Array]:
    """Return a local optimum near ``effects`` (m, m + k), and its cost.

    The start may have forbidden paths, such as both directions of an edge, so that a fit can tell
    which of their edges to drop. The cost is infinite if the result still breaks a rule.
    """

    def changes(state: _Descent) -> Array:
        return (state.proposal != 0) != (state.best.effects != 0)

    def refit(state: _Descent) -> _Descent:
        effects = _without_lone_loadings(state.proposal)
        new = fit_strengths(moments, effects, _may_add(rules, effects != 0))
        cost = _cost(moments, rules, new)
        pays = (cost < state.cost) | jnp.isinf(state.cost)
        best, cost = select(pays, (new, cost), (state.best, state.cost))
        refused = state.refused | (changes(state) & ~pays & (changes(state).sum() == 1))
        most = jnp.where(pays, jnp.maximum(2 * changes(state).sum(), _FIRST_CHANGES), 1)
        proposal = _stepwise(moments, rules, best, refused, most, may_grow=jnp.isfinite(cost))
        return _Descent(best, cost, proposal, refused, most, state.refits + 1)

    def goes_on(state: _Descent) -> Array:
        has_patience = (state.refits < _MOST_REFITS) & (state.refused.sum() < _MOST_REFUSALS)
        return (state.refits == 0) | (changes(state).any() & has_patience)

    start = _Descent(
        blank_fit(effects),
        cost=jnp.asarray(jnp.inf),
        proposal=effects,
        refused=jnp.zeros(effects.shape, bool),
        most_changes=jnp.asarray(0),
        refits=jnp.asarray(0),
    )
    last = lax.while_loop(goes_on, refit, start)
    return last.best, last.cost


def entry_statistics(moments: Moments, fitted: Fitted) -> Array:
    """Return the Wald or score statistic (m, m + k) of each entry that the quadratic covers."""
    swept, values = _swept(fitted, fitted.effects.ravel()[fitted.entries])
    statistics = values**2 / (dispersion(moments, fitted.chi_square) * jnp.abs(jnp.diag(swept)))
    everywhere = jnp.zeros(fitted.effects.size).at[fitted.entries].set(statistics)
    return everywhere.reshape(fitted.effects.shape)


def _cost(moments: Moments, rules: Rules, fitted: Fitted) -> Array:
    """Return chi-square plus the penalty, where any overdispersion is a free parameter.

    A table that no model fits then buys no edges in proportion to its rows.
    """
    ratio, is_present = dispersion(moments, fitted.chi_square), fitted.effects != 0
    misfit = jnp.minimum(fitted.chi_square, moments.size) + moments.size * jnp.log(ratio)
    return jnp.where(obeys(rules, is_present), misfit + total_penalty(rules, is_present), jnp.inf)


def _without_lone_loadings(effects: Array) -> Array:
    """Drop any hidden cause of one variable, which is just a part of its noise."""
    is_lone = (jnp.arange(effects.shape[1]) >= len(effects)) & (jnp.sum(effects != 0, axis=0) < 2)
    return jnp.where(is_lone[None], 0, effects)


def _may_add(rules: Rules, is_present: Array) -> Array:
    exists = (jnp.arange(is_present.shape[1]) < len(is_present)) | is_present.any(axis=0)
    return rules.allowed & exists[None] & ~on_forbidden_paths(rules, is_present)


def _stepwise(
    moments: Moments, rules: Rules, fitted: Fitted, refused: Array, most: Array, may_grow: Array
) -> Array:
    """Return the effects (m, m + k) after at ``most`` so many changes that pay in the quadratic.

    This is stepwise regression by the sweep operator. An entry's Wald statistic if it is present,
    and its score statistic if not, is its value squared over the size of its pivot.
    """
    shape, entries = fitted.effects.shape, fitted.entries
    ratio = dispersion(moments, fitted.chi_square)
    is_fixed = (refused | rules.required).ravel()[entries]
    Carry = tuple[Array, Array, Array, Array]

    def change_one(carry: Carry) -> Carry:
        swept, values, is_present, left = carry
        is_on, graph = is_present[entries], is_present.reshape(shape)
        statistic = values**2 / (ratio * jnp.abs(jnp.diag(swept)))
        gains = statistic - entry_penalties(rules, graph).ravel()[entries]
        is_open = _may_add(rules, graph).ravel()[entries]
        # Of the edges that break a rule the weakest goes, but after any that would go anyway.
        dropping = jnp.where(is_open, -gains, jnp.maximum(-gains, _SLIGHT_GAIN / (1 + statistic)))
        gains = jnp.where(is_on, dropping, jnp.where(is_open & may_grow, gains, 0))
        gains = jnp.where(is_fixed | jnp.isnan(gains), 0, gains)
        best, pays = gains.argmax(), gains.max() > 0
        changed = (
            *_sweep(swept, values, best, is_on[best]),
            is_present.at[entries[best]].set(~is_on[best]),
        )
        return *select(pays, changed, carry[:3]), jnp.where(pays, left - 1, 0)

    effects = fitted.effects.ravel()
    start = *_swept(fitted, effects[entries]), effects != 0, most
    _, values, is_present, _ = lax.while_loop(lambda carry: carry[3] > 0, change_one, start)
    return jnp.where(is_present, effects.at[entries].set(values), 0).reshape(shape)


def _swept(fitted: Fitted, effects: Array) -> tuple[Array, Array]:
    """Return the Hessian (p, p) and the right side (p,), swept on the nonzero ``effects`` (p,)."""
    is_on, identity = effects != 0, jnp.eye(len(effects))
    sides = jnp.where(is_on[:, None], jnp.where(is_on[None], -identity, fitted.hessian), 0)
    solved = solve(jnp.where(is_on[:, None] & is_on[None], fitted.hessian, identity), sides)
    swept = jnp.where(is_on[:, None] | is_on[None], 0, fitted.hessian) - sides.T @ solved
    return swept, jnp.where(is_on, effects, -fitted.gradient) + fitted.gradient @ solved


def _sweep(swept: Array, values: Array, entry: Array, is_on: Array) -> tuple[Array, Array]:
    """Sweep ``entry`` in, or out again if it ``is_on``."""
    is_entry, row = jnp.arange(len(values)) == entry, swept[entry]
    pivot, sign = row[entry], jnp.where(is_on, -1, 1)
    border = jnp.where(is_entry, -1, sign * row) / pivot
    swept -= jnp.outer(row, row / pivot)
    swept = jnp.where(
        is_entry[:, None], border[None], jnp.where(is_entry[None], border[:, None], swept)
    )
    return swept, jnp.where(is_entry, sign * values / pivot, values - row * values[entry] / pivot)
