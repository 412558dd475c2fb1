"""The last choice of parents, for the order that a search has found."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.categories import Kind
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import add_lagged_parents
from jlingam.runtime.lanes import select
from jlingam.runtime.workarounds import sparse_matmul
from jlingam.scores.costs import costs_of, discrete_cost
from jlingam.scores.interface import Score
from jlingam.scores.lagged import initial_effects
from jlingam.scores.linear import Linear
from jlingam.search.order_search import State
from jlingam.search.parents import Selector
from jlingam.stats import tuning

_CHANGES_PER_COLUMN = 2

# (score, variable, parents (c,), effects to start from (c,)) -> (its effects (c,), their cost)
_Fitter = Callable[[Score, Array, Array, Array], tuple[Array, Array]]


def score_selector(score: Score, found: State, prior: Prior | None) -> Selector:
    """Return a `Selector`, which gives a variable's parents (c,) by improving those ``found``.

    A series also starts from its `initial_effects` and from no parents, and keeps the cheapest.
    """
    c, guess = score.penalties.shape[1], initial_effects(score, found.order)

    def improve(
        response: Array, allowed: Array, required: Array, start: Array
    ) -> tuple[Array, Array]:
        task = response, allowed, required, start
        if score.noise.is_estimated:
            as_number = score.refine
        else:
            as_number = functools.partial(_minimize_cost, score, _refitted)
        # With missing cells, other parents would be judged in other rows.
        if score.discrete is None or score.discrete.seen is not None:
            return as_number(*task)
        as_discrete = functools.partial(_minimize_cost, score, _discrete)
        return lax.cond(score.discrete.kinds[response] > Kind.NUMBER, as_discrete, as_number, *task)

    def choose(i: Array, allowed: Array, required: Array) -> tuple[Array, Array]:
        allowed, required = add_lagged_parents(prior, i, allowed, required, c)
        if guess is None:
            effects, converged = improve(i, allowed, required, found.effects[i])
            return (effects != 0) | required, converged
        starts = jnp.stack([found.effects[i], guess[i], jnp.zeros(c)])
        effects, converged = lax.map(functools.partial(improve, i, allowed, required), starts)
        best = jnp.argmin(costs_of(score, jnp.full(len(starts), i), effects))
        return (effects[best] != 0) | required, converged[best]

    return choose


def _refitted(score: Score, response: Array, parents: Array, start: Array) -> tuple[Array, Array]:
    """Return a variable's effects (c,) with just these ``parents`` (c,), and their cost."""
    effects, _ = score.refine(response, parents, parents, start)
    return effects, costs_of(score, response[None], effects[None])[0]


def _discrete(score: Score, response: Array, parents: Array, _: Array) -> tuple[Array, Array]:
    """As `_refitted`, for a variable that is no plain number. Its effects only mark its parents."""
    return parents.astype(float), discrete_cost(score, response, parents)


def _worth_trying(score: Score, response: Array, parents: Array, allowed: Array) -> Array:
    """Mark the ``allowed`` (c,); in a wide table, the parents and what their residual calls for."""
    if len(allowed) <= tuning.MOST_CANDIDATES or not isinstance(score, Linear):
        return allowed
    slopes, _ = score.propose(response, parents, parents, parents.astype(float), parents)
    relevance = jnp.abs(score.gram[response] - sparse_matmul(slopes, score.gram))
    _, best = lax.top_k(jnp.where(allowed & ~parents, relevance, -1), tuning.SHORTLIST)
    return parents.at[best].set(True) & allowed


def _minimize_cost(
    score: Score, fit: _Fitter, response: Array, allowed: Array, required: Array, start: Array
) -> tuple[Array, Array]:
    """Return a variable's effects (c,) at a local minimum of its cost, and whether it was reached.

    Each step adds or drops the parent that lowers the cost most. Unlike `add_and_drop`, it has no
    formula for a change, so it fits every neighbouring model.
    """
    c = len(allowed)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        effects, _, count = carry
        present = (effects != 0) & allowed | required
        is_free = _worth_trying(score, response, present, allowed) & ~required
        changes = jnp.nonzero(jnp.append(is_free, True), size=c + 1)[0]  # c stands for no change

        def try_change(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            parents = present ^ (jnp.arange(c) == changes[k])
            changed, cost = fit(score, response, parents, effects)
            return select(cost <= best[1], (changed, cost), best)

        nothing = effects, jnp.full((), jnp.inf, float)
        best, _ = lax.fori_loop(0, is_free.sum() + 1, try_change, nothing)
        return best, ((best != 0) == (effects != 0)).all(), count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        _, converged, count = carry
        return ~converged & (count < _CHANGES_PER_COLUMN * c)

    effects, converged, _ = lax.while_loop(
        goes_on, step, (start, jnp.asarray(False), jnp.asarray(0))
    )
    return effects, converged
