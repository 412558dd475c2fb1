"""Iterated local search over whole models, which keeps the best few that it meets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.effects import is_stable
from jlingam.graphs.equivalence import most_stable
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.watching import tick
from jlingam.search.whole.descent import descend
from jlingam.search.whole.misfit import Fitted, Moments, blank_fit
from jlingam.search.whole.moves import SLIGHT, add_hidden_cause, jump
from jlingam.search.whole.rules import Rules, obeys

_LEAST_PROGRESS = 2.0  # of the cost, that renews the patience
_MOST_JUMPS = 10  # times the patience


class Optima(NamedTuple):
    """Models with different edges. An empty place has an infinite cost."""

    effects: Array  # (count, m, m + k)
    costs: Array  # (count,)
    variances: Array  # (count, m) of their noises
    chi_squares: Array  # (count,)

    def take(self, places: Array | int) -> "Optima":
        """Return those at these ``places``, or the one at a single place."""
        return jax.tree.map(lambda stack: stack[places], self)


class _Search(NamedTuple):
    best: Fitted
    optima: Optima
    descents: Array
    failures: Array  # since the last progress


def no_optima(count: int, m: int, k: int) -> Optima:
    """Return ``count`` empty places, for m variables and k hidden causes."""
    unknown = jnp.full(count, jnp.inf)
    return Optima(jnp.zeros((count, m, m + k)), unknown, jnp.ones((count, m)), unknown)


@compiled(one_core=True)
def search_whole_models(
    moments: Moments, rules: Rules, starts: Array, is_used: Array, key: Array, patience: Array | int
) -> Optima:
    """Descend from each of the ``starts`` (count, m, m + k) that ``is_used`` (count,).

    Then jump from the best and descend again, until ``patience`` jumps in a row have failed,
    or more among many hidden causes. Returns as many optima as starts, the best first.
    """
    starts, count = starts[jnp.argsort(~is_used, stable=True)], is_used.sum()

    def descend_once(state: _Search) -> _Search:
        tick("{} models")
        is_start = state.descents < count
        jumped = jump(moments, rules, state.best, jax.random.fold_in(key, state.descents))
        start = jnp.where(is_start, starts[state.descents], jumped) * rules.allowed
        new, cost = descend(moments, rules, jnp.where(rules.required & (start == 0), SLIGHT, start))
        new = _stable_equivalent(new)
        is_valid = obeys(rules, new.effects != 0) & is_stable(new.effects[:, : len(start)])
        cost, least = jnp.where(is_valid, cost, jnp.inf), state.optima.costs.min()
        return _Search(
            select((cost < least) | jnp.isinf(least), new, state.best),
            _keep_if_good(state.optima, new, cost),
            descents=state.descents + 1,
            failures=jnp.where(is_start | (cost < least - _LEAST_PROGRESS), 0, state.failures + 1),
        )

    def goes_on(state: _Search) -> Array:
        causes = (state.best.effects[:, len(starts[0]) :] != 0).any(axis=0).sum()
        limit = patience * jnp.maximum(causes / 2, 1)
        has_patience = (state.failures < limit) & (state.descents < _MOST_JUMPS * patience)
        return (state.descents < count) | has_patience

    (places, m, s), zero = starts.shape, jnp.asarray(0)
    first = _Search(blank_fit(starts[0]), no_optima(places, m, s - m), zero, zero)
    optima = lax.while_loop(goes_on, descend_once, first).optima
    return optima.take(jnp.argsort(optima.costs))


def with_common_factors(moments: Moments, effects: Array) -> Array:
    """Return four starts (4, m, m + k): one or two causes of all, with and without the edges.

    No few moves lead there from a DAG, in which such a cause has made edges everywhere.
    """

    def add_factor(models: Array, _: None) -> tuple[Array, Array]:
        everyone = jnp.ones(len(effects), bool)
        models = jax.vmap(lambda model: add_hidden_cause(moments, model, everyone))(models)
        return models, models

    return lax.scan(add_factor, jnp.stack([0 * effects, effects]), length=2)[1].reshape(
        4, *effects.shape
    )


def _stable_equivalent(fitted: Fitted) -> Fitted:
    """Reverse any loops whose gain exceeds 1, which changes neither the fit nor the sparsity."""
    m, s = fitted.effects.shape
    rows = most_stable(fitted.effects[:, :m])
    equations = (jnp.eye(m, s) - fitted.effects)[rows]
    diagonal = jnp.diag(equations)
    effects = jnp.where(jnp.eye(m, s, dtype=bool), 0, -equations / diagonal[:, None])
    return fitted._replace(effects=effects, variances=fitted.variances[rows] / diagonal**2)


def _keep_if_good(optima: Optima, new: Fitted, cost: Array) -> Optima:
    """Let the ``new`` model replace a costlier one: that with its edges, or else the worst."""
    m = len(new.effects)

    def outline(effects: Array) -> Array:
        """Mark the edges, and the variables that have any hidden cause."""
        marks = effects != 0
        return jnp.concatenate([marks[..., :m], marks[..., m:].any(-1, keepdims=True)], axis=-1)

    is_same = (outline(optima.effects) == outline(new.effects[None])).all(axis=(1, 2))
    is_same &= jnp.isfinite(optima.costs)
    place = jnp.where(is_same.any(), is_same.argmax(), optima.costs.argmax())
    is_replaced = (jnp.arange(len(is_same)) == place) & (cost < optima.costs)
    entry = Optima(new.effects[None], cost[None], new.variances[None], new.chi_square[None])
    return select(is_replaced, entry, optima)
