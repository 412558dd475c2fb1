"""The jumps from one local optimum towards another, each where the model fits worst."""

import enum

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
    DROP_CAUSE = 6
    EXCHANGE = 7  # swap a hidden cause with a child's noise, which fits as well and may be sparser


def jump(moments: Moments, rules: Rules, fitted: Fitted, key: Array) -> Array:
    """Return the effects (m, m + k) after a random `Move`."""
    effects = fitted.effects
    m, s = effects.shape
    is_present, variables = effects != 0, jnp.arange(m)
    edges, is_loading = is_present[:, :m], is_present & (jnp.arange(s) >= m)[None]
    # One call, since each would be compiled apart.
    draws = jax.random.gumbel(key, (m + 3, max(s, len(Move))))
    by_entry, by_variable, by_move, by_size = draws[:m, :s], draws[m, :m], *draws[m + 1 :]

    may_hide, has_cause = rules.allowed[:, m:].any(), is_loading.any()
    needs = {
        Move.REVERSE: edges.any(),
        Move.CONFOUND: may_hide,
        Move.ADD_CAUSE: may_hide,
        Move.UNMASK: may_hide & edges.any(),
        Move.DROP_CAUSE: has_cause,
        Move.EXCHANGE: has_cause,
    }
    is_possible = jnp.array([needs.get(move, True) for move in Move])
    move = jnp.argmax(jnp.where(is_possible, by_move[: len(Move)], -jnp.inf))

    misfit = jnp.zeros((m, m)).at[tuple(moments.pairs)].set(fitted.by_pair)
    # Among many variables, few pairs would otherwise be near a hidden cause, where the traps are.
    near_cause = jnp.log(m) / 2 * is_loading.any(axis=1)
    odds = (
        jnp.log(misfit + misfit.T + 1) + (edges | edges.T) + near_cause[:, None] + near_cause[None]
    )
    is_of_edge = (move == Move.REVERSE) | (move == Move.UNMASK)
    pairs = jnp.pad(jnp.where(is_of_edge, edges, ~np.eye(m, dtype=bool)), ((0, 0), (0, s - m)))
    choices = jnp.where(move >= Move.DROP_CAUSE, is_loading, pairs)
    merits = jnp.where(choices, jnp.pad(odds, ((0, 0), (0, s - m))) + by_entry, -jnp.inf)
    i, j = jnp.divmod(merits.argmax(), s)

    is_end = (variables == i) | (variables == j)
    nearness = jnp.where(is_end, jnp.inf, is_end @ (odds + (edges | edges.T)) + by_variable)
    size = 2 + jnp.argmax(by_size[:5] - jnp.where(move == Move.OPEN, 9, 0) * (np.arange(5) > 2))
    is_near = jnp.sum(nearness[None] > nearness[:, None], axis=1) < size
    is_near = jnp.where(move == Move.REVERSE, is_end, is_near)
    among = is_near[:, None] & jnp.pad(is_near, (0, s - m))[None]
    shared = is_near[:, None] & (is_near[:, None] & is_present).any(axis=0)[None]
    opened = jnp.where(~is_present & (among | shared), SLIGHT, effects)
    is_j = (jnp.arange(s) == j)[None]

    options = {
        Move.CLEAR: jnp.where(among, 0, effects),
        Move.OPEN: opened,
        Move.REVERSE: _reverse(moments, opened, i, j),
        Move.CONFOUND: jnp.where(among, 0, effects),
        Move.ADD_CAUSE: effects,
        Move.UNMASK: jnp.where(is_j, 0, effects),
        Move.DROP_CAUSE: jnp.where(is_j, 0, effects),
        Move.EXCHANGE: exchange_with_noise(effects, jnp.sqrt(fitted.variances), i, j - m),
    }
    moved = jnp.stack(list(options.values()))[move]
    children = jnp.where(move == Move.UNMASK, is_present[:, j] | (variables == j), is_near)
    is_birth = (move >= Move.CONFOUND) & (move <= Move.UNMASK)
    return add_hidden_cause(moments, moved, children & is_birth)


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
