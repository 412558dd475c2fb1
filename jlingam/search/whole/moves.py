"""The jumps from one local optimum towards another, each where the model fits worst."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.graphs.equivalence import exchange_with_noise
from jlingam.search.whole.misfit import Fitted, Moments, residual_covariance
from jlingam.search.whole.rules import Rules

SLIGHT = 1e-4  # a strength that makes an entry present, for a fit to determine

_POWER_STEPS = 20
_LEAST_FACTOR = 0.3  # of a new hidden cause's eigenvalue; from nearer zero a fit cannot move it


class Move(enum.IntEnum):
    """What a move does, to a few variables around a pair."""

    CLEAR = 0  # drop the edges among them
    OPEN = 1  # give them edges both ways, and each other's causes
    REVERSE = 2  # reverse an edge, whose ends then share their causes
    CONFOUND = 3  # give them a hidden cause in place of those edges
    ADD_CAUSE = 4  # or beside them
    UNMASK = 5  # take a variable for a proxy, whose hidden cause has its children
    RENEW_CAUSE = 6  # replace a hidden cause and the edges among its children, and a few more
    DROP_CAUSE = 7
    EXCHANGE = 8  # swap a hidden cause with a child's noise, which fits as well and may be sparser


# Two jumps in three wander, and one aims at a pair that misfits. These are their odds of each
# `Move`, and of taking 2, 3, ... variables.
_MOVE_ODDS = np.array([[1, 1, 1, 1, 1, 1, 2, 2, 2], [0, 1, 1, 3, 2, 0, 0, 0, 0]], float)
_SIZE_ODDS = np.array([[1, 1, 1, 1, 1], [2, 1, 0, 0, 0]], float)
_AIM = 4  # the power of a pair's misfit in the odds that an aimed jump picks it
_MOST_OPENED = 4  # variables


class _Jump(NamedTuple):
    move: Array
    row: Array  # of the entry of the effects that it is about
    column: Array
    is_near: Array  # (m,) the variables that it takes


def jump(moments: Moments, rules: Rules, fitted: Fitted, key: Array) -> Array:
    """Return the effects (m, m + k) after a random `Move`."""
    effects = fitted.effects
    (m, s), is_present = effects.shape, effects != 0
    move, row, column, is_near = _draw_jump(moments, rules, fitted, key)

    among = is_near[:, None] & jnp.pad(is_near, (0, s - m))[None]
    shared = is_near[:, None] & (is_near[:, None] & is_present).any(axis=0)[None]
    opened = jnp.where(~is_present & (among | shared), SLIGHT, effects)
    is_column = jnp.arange(s) == column
    cleared, childless = jnp.where(among, 0, effects), jnp.where(is_column[None], 0, effects)
    results = {
        Move.CLEAR: cleared,
        Move.OPEN: opened,
        Move.REVERSE: _reverse(moments, opened, row, column),
        Move.CONFOUND: cleared,
        Move.ADD_CAUSE: effects,
        Move.UNMASK: childless,
        Move.RENEW_CAUSE: jnp.where(among, 0, childless),
        Move.DROP_CAUSE: childless,
        Move.EXCHANGE: exchange_with_noise(effects, jnp.sqrt(fitted.variances), row, column - m),
    }
    children = jnp.where(move == Move.UNMASK, is_present[:, column] | is_column[:m], is_near)
    adds_cause = (move >= Move.CONFOUND) & (move <= Move.RENEW_CAUSE)
    return add_hidden_cause(moments, jnp.stack([*results.values()])[move], children & adds_cause)


def _draw_jump(moments: Moments, rules: Rules, fitted: Fitted, key: Array) -> _Jump:
    """Draw each choice as the largest of its log odds plus Gumbel's noise."""
    m, s = fitted.effects.shape
    is_present, variables = fitted.effects != 0, jnp.arange(m)
    edges, is_loading = is_present[:, :m], is_present & (jnp.arange(s) >= m)[None]
    noise = jax.random.gumbel(key, (m + 3, max(s, len(Move))))  # at once, to compile it once
    by_entry, by_variable, by_move, by_size = noise[:m, :s], noise[m, :m], *noise[m + 1 :]
    is_aimed = by_size[-3:].argmax() == 0

    may_hide = rules.allowed[:, m:].any()
    needs = {
        Move.REVERSE: edges.any(),
        Move.CONFOUND: may_hide,
        Move.ADD_CAUSE: may_hide,
        Move.UNMASK: may_hide & edges.any(),
        Move.RENEW_CAUSE: is_loading.any(),
        Move.DROP_CAUSE: is_loading.any(),
        Move.EXCHANGE: is_loading.any(),
    }
    move_odds = jnp.asarray(_MOVE_ODDS)[is_aimed.astype(int)] * jnp.array(
        [needs.get(x, True) for x in Move]
    )
    move = jnp.argmax(jnp.log(move_odds) + by_move[: len(Move)])
    size_odds = jnp.asarray(_SIZE_ODDS)[is_aimed.astype(int)]
    size = 2 + jnp.argmax(jnp.log(size_odds) + by_size[: len(size_odds)])
    size = jnp.select(
        [move == Move.REVERSE, move == Move.OPEN], [2, jnp.minimum(size, _MOST_OPENED)], size
    )

    misfit = jnp.zeros((m, m)).at[tuple(moments.pairs)].set(fitted.by_pair)
    misfit, is_joined = jnp.log(misfit + misfit.T + 1), edges | edges.T
    # The traps lie near the hidden causes, which few pairs do among many variables.
    near_cause = jnp.log(m) / 2 * is_loading.any(axis=1)
    wandering = misfit + near_cause[:, None] + near_cause[None]
    log_odds = jnp.where(is_aimed, _AIM * misfit, wandering) + is_joined
    is_of_edge = (move == Move.REVERSE) | (move == Move.UNMASK)
    pairs = jnp.pad(jnp.where(is_of_edge, edges, ~np.eye(m, dtype=bool)), ((0, 0), (0, s - m)))
    entries = jnp.where(move >= Move.RENEW_CAUSE, is_loading, pairs)
    merits = jnp.where(entries, jnp.pad(log_odds, ((0, 0), (0, s - m))) + by_entry, -jnp.inf)
    row, column = jnp.divmod(merits.argmax(), s)

    is_end = (variables == row) | (variables == column)
    is_end = jnp.where(column < m, is_end, is_present[:, column])
    size = jnp.where(column < m, size, is_end.sum() + (size - 2) // 2)
    nearness = jnp.where(is_end, jnp.inf, is_end @ (misfit + 2 * is_joined) + by_variable)
    return _Jump(move, row, column, jnp.sum(nearness[None] > nearness[:, None], axis=1) < size)


def add_hidden_cause(moments: Moments, effects: Array, children: Array) -> Array:
    """Add the first factor of what the residuals of any ``children`` (m,) still share.

    It replaces the weakest hidden cause, which is an empty one unless all k are in use.
    """
    m, s = effects.shape
    if s == m:
        return effects
    is_new = jnp.arange(s - m) == jnp.argmin(jnp.sum(effects[:, m:] ** 2, axis=0))
    others = jnp.where(is_new[None], 0, effects[:, m:])
    covariance = residual_covariance(moments, effects)
    deviations = jnp.sqrt(jnp.diag(covariance))
    left = (covariance - others @ others.T) / jnp.outer(deviations, deviations)
    left = jnp.where(children[:, None] & children[None] & ~np.eye(m, dtype=bool), left, 0)

    def iterate(_: Array, vector: Array) -> Array:
        vector += left @ vector
        return vector * lax.rsqrt(vector @ vector + 1e-30)

    strongest = jnp.argmax(jnp.sum(left**2, axis=1) + children)
    vector = lax.fori_loop(0, _POWER_STEPS, iterate, jnp.eye(m)[strongest])
    # The diagonal that was left out would have added to the eigenvalue.
    size = jnp.sqrt(jnp.maximum(1.3 * vector @ left @ vector, _LEAST_FACTOR))
    loadings = jnp.where(children, size * deviations * vector, 0)
    with_new = jnp.hstack([effects[:, :m], others + jnp.outer(loadings, is_new)])
    return jnp.where(children.any(), with_new, effects)


def _reverse(moments: Moments, effects: Array, effect: Array, cause: Array) -> Array:
    """Reverse an edge whose ends have the same other causes, keeping their covariances."""
    covariance = residual_covariance(moments, effects)
    strength = effects[effect, cause]
    inherited = strength * covariance[cause, cause] + covariance[effect, cause]
    variance = covariance[effect, effect] + strength * (inherited + covariance[effect, cause])
    back = inherited / variance
    of_cause = effects[cause].at[effect].set(0)
    of_effect = effects[effect].at[cause].set(0) + strength * of_cause
    return (
        effects.at[effect]
        .set(of_effect)
        .at[cause]
        .set((of_cause - back * of_effect).at[effect].set(back))
    )
