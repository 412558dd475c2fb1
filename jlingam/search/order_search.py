"""A search over causal orders, scored by the penalised likelihood of the sparse model.

A variable's score is 2n times its residual's entropy (see `scores`), plus a price for each parent;
the sum over variables is a BIC with a flexible noise density. A move takes one variable past some
of its parents or children, and everyone whose possible parents change chooses them again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.orders import moved, positions, precedence, topological_order
from jlingam.runtime.lanes import select
from jlingam.runtime.watching import tick
from jlingam.search.equations import equation_costs
from jlingam.search.memo import Memo, empty_memo, recalled
from jlingam.search.problem import Problem, clear_effects, prices, refit

_NEIGHBOURS = 6  # the most that one move passes
_FIRST_TEMPERATURE = 3.0  # 2 would sample from the posterior
_NO_GAIN = 0.01
_MAX_SWEEPS = 100


class State(NamedTuple):
    """An order, and the best sparse model found for it."""

    order: Array  # (m,)
    effects: Array  # (m, c)
    scores: Array  # (m,)


class _Progress(NamedTuple):
    state: State
    best: State
    memo: Memo
    sweeps: Array
    unfinished: Array


def search_orders(
    problem: Problem, order: Array, key: Array, hot_sweeps: Array
) -> tuple[State, Array]:
    """Improve ``order``: anneal for ``hot_sweeps`` over the variables, then descend.

    Also returns whether the descent reached an order that no move improves.
    """
    m, (c, length) = len(order), problem.columns.shape
    # A dearer edge is a higher barrier between orders.
    heat = _FIRST_TEMPERATURE + (
        problem.criterion.n * problem.adapted.price if problem.adapted else 0
    )

    def improves(new: State, old: State) -> Array:
        """Two orders of one graph tie, and rounding must not choose between them."""
        return jnp.sum(old.scores - new.scores) > _NO_GAIN * (1 + problem.criterion.n / 1000)

    def sweep(carry: _Progress) -> _Progress:
        state, best, memo, count, _ = carry
        temperature = heat * jnp.maximum(hot_sweeps - count, 0) / jnp.maximum(hot_sweeps, 1)
        state = select(count == hot_sweeps, best, state)
        draws = jax.random.gumbel(jax.random.fold_in(key, count), (m, _NEIGHBOURS + 1), jnp.float32)
        noise = temperature * draws
        after, memo = lax.fori_loop(
            0, m, lambda v, carry: _move(problem, carry[0], carry[1], v, noise[v]), (state, memo)
        )
        gained = improves(after, state)
        best = select((count >= hot_sweeps) | improves(after, best), after, best)
        return _Progress(after, best, memo, count + 1, gained | (count < hot_sweeps))

    hints = clear_effects(problem, order)

    def first_fit(v: Array) -> tuple[Array, Array]:
        tick(f"scoring variable {{}} of {m}")
        effects = refit(
            problem,
            jnp.zeros((m, c)) if hints is None else hints,
            v[None],
            precedence(order)[v][None],
            v,
        )
        return effects[0], (
            equation_costs(problem, v[None], effects) + prices(problem, v[None], effects)
        )[0]

    start = State(order, *lax.map(first_fit, jnp.arange(m)))
    last = lax.while_loop(
        lambda carry: carry.unfinished & (carry.sweeps < hot_sweeps + _MAX_SWEEPS),
        sweep,
        _Progress(start, start, empty_memo(), jnp.asarray(0), jnp.asarray(True)),
    )
    if length <= 2 * c:  # too few rows for the data to have chosen a first order
        return last.best, ~last.unfinished
    # Where the graph leaves a choice, follow the first order, which the data chose. The moves'
    # own habits would put the same variable first in every resample, as if that were evidence.
    edges = (last.best.effects[:, :m] != 0) | (
        False if problem.prior is None else problem.prior.before
    )
    nearest = order[topological_order(edges[order][:, order])[0]]
    return last.best._replace(order=nearest), ~last.unfinished


def _move(problem: Problem, state: State, memo: Memo, v: Array, noise: Array) -> tuple[State, Memo]:
    """Put v in the best gap between its nearest neighbours, with ``noise`` on the scores."""
    tick("improving the order, step {}", v)
    m = len(state.order)
    width = min(m - 1, _NEIGHBOURS)
    position = positions(state.order)
    here = position[v]
    # Places count the other variables only; place p is just before the p-th of them.
    place = position - (position > here)
    adjacent = (state.effects[v, :m] != 0) | (state.effects[:, v] != 0)
    ranked = jnp.append(jnp.sort(jnp.where(adjacent, place, m - 1)), m - 1)
    parents, degree = (adjacent & (position < here)).sum(), adjacent.sum()
    first = jnp.clip(parents - width // 2, 0, jnp.maximum(degree - width, 0))
    # Each gap is taken at its far end, where v has the most parents to choose from.
    gaps = lax.dynamic_slice(ranked, (first,), (width + 1,))
    rank = first + jnp.arange(width + 1)
    neighbours = state.order[jnp.minimum(gaps + (gaps >= here), m - 1)][:width]
    passed = (rank[None, :width] < rank[:, None]) != (rank[None, :width] < parents)
    feasible = rank <= degree
    if problem.prior is not None:
        earliest = jnp.where(problem.prior.before[v], place + 1, 0).max()
        latest = jnp.where(problem.prior.before[:, v], place, m - 1).min()
        previous = jnp.where(rank > 0, ranked[rank - 1], -1)
        feasible &= (gaps >= earliest) & (previous < latest)
        gaps = jnp.minimum(gaps, latest)

    is_v = (jnp.arange(m) == v)[None, :]
    own_choices = (place[None, :] < gaps[:, None]) & ~is_v
    their_choices = (position[None, :] < position[neighbours, None]) ^ is_v
    targets = jnp.concatenate([jnp.full(width + 1, v), neighbours])
    allowed = jnp.vstack(
        [own_choices & feasible[:, None], their_choices & (rank[:width, None] < degree)]
    )
    effects = refit(problem, state.effects, targets, allowed, v)
    memo, fits = recalled(
        memo,
        targets,
        effects != 0,
        lambda some: equation_costs(problem, targets[some], effects[some]),
        problem.columns.shape[1],
    )
    scores = fits + prices(problem, targets, effects)

    # Staying keeps the present parents unless the new ones score better.
    stay = parents - first
    keep = (jnp.arange(len(targets)) == stay) & (state.scores[v] <= scores)
    effects, scores = select(
        keep,
        (jnp.broadcast_to(state.effects[v], effects.shape), jnp.full_like(scores, state.scores[v])),
        (effects, scores),
    )
    changes = scores - state.scores[targets]
    totals = changes[: width + 1] + jnp.where(passed, changes[None, width + 1 :], 0).sum(axis=1)
    totals += jnp.where(rank == parents, 0, _NO_GAIN) - noise[: width + 1]
    choice = jnp.argmin(jnp.where(feasible, jnp.nan_to_num(totals), jnp.inf))
    updated = jnp.where(jnp.append(jnp.arange(width + 1) == choice, passed[choice]), targets, m)
    return State(
        moved(state.order, here, gaps[choice]),
        state.effects.at[updated].set(effects, mode="drop"),
        state.scores.at[updated].set(scores, mode="drop"),
    ), memo
