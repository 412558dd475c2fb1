"""The last choice of parents, for the order that a search has found."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.prior import Prior, with_past
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import branch
from jlingam.scores.interface import Score
from jlingam.search.order_search import State
from jlingam.search.parents import Selector

_CHANGES_PER_COLUMN = 2


def last_choice(score: Score, found: State, prior: Prior | None) -> Selector:
    """Choose parents with care, from those ``found``; from three starts if there is a guess."""
    c, score = score.shape[1], score.for_last_choice(found.effects != 0)
    guess = score.guess(found.order)

    def settle(*task: Array) -> tuple[Array, Array]:
        return branch(
            score.is_exact(task[0]), lambda: _by_cost(score, *task), lambda: score.refine(*task)
        )

    def choose(i: Array, allowed: Array, required: Array) -> tuple[Array, Array]:
        allowed, required = with_past(prior, i, allowed, required, c)
        if guess is None:
            effects, ended = settle(i, allowed, required, found.effects[i])
            return (effects != 0) | required, ended
        starts = jnp.stack([found.effects[i], guess[i], jnp.zeros(c)])
        effects, ended = lax.map(functools.partial(settle, i, allowed, required), starts)
        best = jnp.argmin(score.cost(jnp.full(len(starts), i), effects))
        return (effects[best] != 0) | required, ended[best]

    return choose


def _by_cost(
    score: Score, target: Array, allowed: Array, required: Array, start: Array
) -> tuple[Array, Array]:
    """Add or drop the parent that lowers the cost most, until none does. As `Score.refine`."""
    c = len(allowed)
    # Column c stands for no change.
    changes = jnp.nonzero(jnp.append(allowed & ~required, True), size=c + 1)[0]

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        effects, _, count = carry

        def try_change(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            parents = ((effects != 0) & allowed | required) ^ (jnp.arange(c) == changes[k])
            changed = score.propose(target, parents, parents, effects, parents)[0]
            cost = score.cost(target[None], changed[None])[0]
            return select(cost <= best[1], (changed, cost), best)

        tries = (allowed & ~required).sum() + 1
        best = lax.fori_loop(0, tries, try_change, (effects, jnp.full((), jnp.inf, float)))[0]
        return best, ((best != 0) == (effects != 0)).all(), count + 1

    effects, ended, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _CHANGES_PER_COLUMN * c),
        improve,
        (start, jnp.asarray(False), jnp.asarray(0)),
    )
    return effects, ended
