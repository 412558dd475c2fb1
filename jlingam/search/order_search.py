"""A search over causal orders, for the sparse graph of least cost by a score.

A move takes one variable past some of its parents or children, and everyone whose possible parents
change chooses them again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import Status, status_if
from jlingam.graphs.orders import moved, positions, topological_order
from jlingam.graphs.prior import Prior, rearranged, with_past
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.watching import tick
from jlingam.scores.interface import Score
from jlingam.search.memo import Memo, empty_memo, recalled
from jlingam.search.peeling import peel_order
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import likelihood_ratio

_NO_GAIN = 0.01
_MAX_SWEEPS = 100


class State(NamedTuple):
    """An order, and the best sparse model found for it."""

    order: Array  # (m,)
    effects: Array  # (m, c)
    costs: Array  # (m,)


class _Walk(NamedTuple):
    state: State
    memo: Memo
    is_finite: Array  # whether every cost so far was


class _Moves(NamedTuple):
    """The w + 1 gaps that a variable may take among its w nearest neighbours."""

    gaps: Array  # (w + 1,) the positions
    feasible: Array  # (w + 1,)
    stay: Array  # which of them it is in
    passed: Array  # (w + 1, w) the neighbours that each takes it past
    targets: Array  # (2w + 1,) the variable for each gap, then each neighbour once passed
    allowed: Array  # (2w + 1, m) their possible parents


@compiled()
def first_order(score: Score, prior: Prior | None) -> Array:
    """Start from DirectLiNGAM's order, with the score's own likelihood ratio."""
    m, c = score.shape

    def ordered(columns: Array, prior: Prior | None) -> Array:
        if score.length <= 2 * c:  # too few rows, so any order that the prior allows
            return jnp.arange(m) if prior is None else jnp.argsort(prior.before.sum(axis=1))
        return peel_order(columns, shares, score.n, likelihood_ratio, prior, noise=score.noise)[0]

    columns, shares = score.innovations()
    if score.noise.is_estimated:
        return ordered(columns, prior)
    # Directions may tie exactly, and then no habit may choose, or resamples would support its
    # choice. So the data's far digits shuffle the columns.
    places = jnp.argsort(jnp.abs(columns) @ shares * 10 * jnp.sqrt(score.n) % 1)
    return places[ordered(columns[places], rearranged(prior, places))]


@compiled()
def search_orders(
    score: Score, prior: Prior | None, order: Array, key: Array, is_poor: Array
) -> tuple[State, Array]:
    """Improve ``order``, which may be a poor start: anneal, then descend. Also returns a status."""
    (m, c), width = score.shape, min(len(order) - 1, tuning.NEIGHBOURS)
    # Anneal for longer the fewer rows each variable has; with plenty, descent is enough.
    effort = jnp.where(is_poor, tuning.POOR_EFFORT, tuning.EFFORT) * m // score.rows
    hot_sweeps = jnp.minimum(effort, tuning.MOST_HOT_SWEEPS)
    heat = tuning.FIRST_TEMPERATURE + score.n * score.surcharge  # a dearer edge is a higher barrier
    # Two orders of one graph tie, and rounding must not choose between them.
    least_gain = _NO_GAIN * (1 + score.n / 1000)

    def sweep(carry: tuple[_Walk, State, Array, Array]) -> tuple[_Walk, State, Array, Array]:
        """Move each variable once. Sweep -1 only gives them their first parents."""
        walk, best, count, _ = carry
        before = select(count == hot_sweeps, best, walk.state)
        draws = jax.random.gumbel(
            jax.random.fold_in(key, count), (m, tuning.NEIGHBOURS + 1), jnp.float32
        )
        cooling = jnp.maximum(hot_sweeps - count, 0) / jnp.maximum(hot_sweeps, 1)
        noise = heat * cooling * draws[:, : width + 1]
        walk = lax.fori_loop(
            0,
            jnp.where(count < 0, -(-m // (2 * width + 1)), m),
            lambda v, walk: _step(score, prior, walk, v, noise[v], count < 0),
            walk._replace(state=before),
        )
        gained, leads = (
            jnp.sum(old.costs - walk.state.costs) > least_gain for old in (before, best)
        )
        best = select((count < 0) | (count >= hot_sweeps) | leads, walk.state, best)
        return walk, best, count + 1, gained | (count < hot_sweeps)

    guess, yes = score.guess(order), jnp.asarray(True)
    start = State(order, jnp.zeros((m, c)) if guess is None else guess, jnp.zeros(m))
    walk, best, _, unfinished = lax.while_loop(
        lambda carry: carry[3] & (carry[2] < hot_sweeps + _MAX_SWEEPS),
        sweep,
        (_Walk(start, empty_memo(), yes), start, jnp.asarray(-1), yes),
    )
    status = status_if(unfinished, Status.NOT_CONVERGED)
    if not score.noise.is_estimated:
        status = jnp.maximum(status, status_if(~walk.is_finite, Status.NOT_FINITE))
    if score.length <= 2 * c:  # too few rows for the data to have chosen a first order
        return best, status
    # Where the graph leaves a choice, follow the first order, which the data chose. The moves'
    # own habits would put the same variable first in every resample, as if that were evidence.
    edges = best.effects[:, :m] != 0
    edges = edges if prior is None else edges | prior.before
    return best._replace(order=order[topological_order(edges[order][:, order])[0]]), status


def _step(
    score: Score, prior: Prior | None, walk: _Walk, v: Array, noise: Array, is_first: Array
) -> _Walk:
    """Put v in its best gap, with ``noise`` on the costs.

    If ``is_first``, fit the v-th batch of variables where they stand instead: the score is most of
    the program, and this way it is compiled once.
    """
    tick("improving the order, step {}", v)
    state, m, position = walk.state, len(walk.state.order), positions(walk.state.order)
    parents = state.effects[v] != 0
    moves = _moves(state, position, v, parents[:m], prior)
    lanes, gaps = jnp.arange(len(moves.targets)), len(moves.gaps)
    batch = jnp.minimum(v * len(lanes) + lanes, m - 1)
    targets, allowed = select(
        is_first, (batch, position[None] < position[batch, None]), (moves.targets, moves.allowed)
    )
    old_effects, old_costs = state.effects[targets], state.costs[targets]
    family = (parents | (jnp.arange(len(parents)) == v)) & ~is_first
    effects = _proposed(score, prior, targets, allowed, old_effects, family)
    memo, costs = recalled(
        walk.memo,
        targets,
        effects != 0,
        lambda some: score.cost(targets[some], effects[some]),
        score.work,
    )
    is_finite = walk.is_finite & jnp.isfinite(costs).all()

    # Staying keeps the present parents unless the new ones cost less.
    stays = lanes == moves.stay
    keep = stays & (old_costs <= costs) & ~is_first
    effects, costs = select(keep, (old_effects, old_costs), (effects, costs))
    changes = costs - old_costs
    totals = changes[:gaps] + jnp.where(moves.passed, changes[None, gaps:], 0).sum(axis=1)
    totals += _NO_GAIN * ~stays[:gaps] - noise
    choice = jnp.argmin(
        jnp.where(moves.feasible & ~jnp.isnan(totals) | stays[:gaps], totals, jnp.inf)
    )
    changed = jnp.append(lanes[:gaps] == choice, moves.passed[choice]) | is_first
    updated = jnp.where(changed, targets, m)
    state = State(
        select(is_first, state.order, moved(state.order, position[v], moves.gaps[choice])),
        state.effects.at[updated].set(effects, mode="drop"),
        state.costs.at[updated].set(costs, mode="drop"),
    )
    return _Walk(state, memo, is_finite)


def _proposed(
    score: Score, prior: Prior | None, targets: Array, allowed: Array, start: Array, favoured: Array
) -> Array:
    """Choose effects (k, c) for ``targets`` (k,), among the ``allowed`` (k, m) and the past."""
    c, required = score.shape[1], jnp.zeros_like(allowed)
    if prior is not None:
        allowed &= ~prior.no_edge[targets]
        required = prior.edge[targets] & allowed
    allowed, required = with_past(prior, targets, allowed, required, c)
    return jax.vmap(score.propose, (0, 0, 0, 0, None))(targets, allowed, required, start, favoured)[
        0
    ]


def _moves(state: State, position: Array, v: Array, parents: Array, prior: Prior | None) -> _Moves:
    m, here = len(position), position[v]
    width = min(m - 1, tuning.NEIGHBOURS)
    # Places count the other variables only; place p is just before the p-th of them.
    place = position - (position > here)
    adjacent = parents | (state.effects[:, v] != 0)
    ranked = jnp.append(jnp.sort(jnp.where(adjacent, place, m - 1)), m - 1)
    earlier, degree = (adjacent & (position < here)).sum(), adjacent.sum()
    first = jnp.clip(earlier - width // 2, 0, jnp.maximum(degree - width, 0))
    # Each gap is taken at its far end, where v has the most parents to choose from.
    gaps = lax.dynamic_slice(ranked, (first,), (width + 1,))
    rank = first + jnp.arange(width + 1)
    neighbours = state.order[jnp.minimum(gaps + (gaps >= here), m - 1)][:width]
    passed = (rank[None, :width] < rank[:, None]) != (rank[None, :width] < earlier)
    feasible = rank <= degree
    if prior is not None:
        earliest = jnp.where(prior.before[v], place + 1, 0).max()
        latest = jnp.where(prior.before[:, v], place, m - 1).min()
        previous = jnp.where(rank > 0, ranked[rank - 1], -1)
        feasible &= (gaps >= earliest) & (previous < latest)
        gaps = jnp.minimum(gaps, latest)

    is_v = (jnp.arange(m) == v)[None, :]
    own = (place[None, :] < gaps[:, None]) & ~is_v & feasible[:, None]
    theirs = (position[None, :] < position[neighbours, None]) ^ is_v
    targets = jnp.concatenate([jnp.full(width + 1, v), neighbours])
    allowed = jnp.vstack([own, theirs & (rank[:width, None] < degree)])
    return _Moves(gaps, feasible, earlier - first, passed, targets, allowed)
