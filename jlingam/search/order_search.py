"""A search over causal orders, for the sparse graph of least cost by a score.

A move takes one variable past some of its parents or children, and every variable whose possible
parents change chooses them again. A sweep offers each variable one move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import Status, status_if
from jlingam.graphs.orders import move_entry, positions, topological_order
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import add_lagged_parents, permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.watching import tick
from jlingam.scores.interface import Score
from jlingam.scores.lagged import initial_effects, innovations
from jlingam.search.memo import Memo, empty_memo, look_up_costs
from jlingam.search.peeling import peel_order
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import likelihood_ratio

_LEAST_GAIN = 0.01  # two orders of one graph tie, and rounding must not choose between them
_MOST_SWEEPS_OF_DESCENT = 100


class State(NamedTuple):
    """An order, and the best sparse model found for it."""

    order: Array  # (m,)
    effects: Array  # (m, c)
    costs: Array  # (m,)


class _Walk(NamedTuple):
    state: State
    memo: Memo
    is_finite: Array  # whether every cost so far was


class _Search(NamedTuple):
    walk: _Walk
    best: State
    sweeps: Array
    goes_on: Array


class _Moves(NamedTuple):
    """The w + 1 gaps that a variable may take among its w nearest parents and children."""

    gaps: Array  # (w + 1,) the positions
    feasible: Array  # (w + 1,)
    stay: Array  # which of them it is in
    passed: Array  # (w + 1, w) the neighbours that each takes it past
    targets: Array  # (2w + 1,) the variable for each gap, then each neighbour once passed
    allowed: Array  # (2w + 1, m) their possible parents


@compiled()
def first_order(score: Score, prior: Prior | None) -> Array:
    """Return DirectLiNGAM's order (m,), by the likelihood ratio of the score's noise."""
    columns, weights, noise = innovations(score), score.weights, score.noise

    def order_of(columns: Array, prior: Prior | None) -> Array:
        if _has_few_rows(score):  # so any order that the prior allows
            return (
                jnp.arange(len(columns)) if prior is None else jnp.argsort(prior.before.sum(axis=1))
            )
        return peel_order(columns, weights, score.n, likelihood_ratio, prior, noise=noise)[0]

    if noise.is_estimated:
        return order_of(columns, prior)
    # With a given density the directions may tie exactly. If the columns' order broke the tie, all
    # resamples would agree on it. So the late digits of a statistic shuffle the columns.
    places = jnp.argsort(jnp.abs(columns) @ weights * 10 * jnp.sqrt(score.n) % 1)
    return places[order_of(columns[places], permute_variables(prior, places))]


@compiled()
def search_orders(
    score: Score, prior: Prior | None, order: Array, key: Array, is_poor_start: Array
) -> tuple[State, Array]:
    """Return the cheapest state that annealing and then descent reach from ``order``; and a status.

    Annealing adds Gumbel noise to the costs of the moves, at a temperature that falls to zero.
    """
    m, c = score.shape
    width = min(m - 1, tuning.NEIGHBOURS)
    # Anneal for longer the fewer rows each variable has; with plenty, descent is enough.
    effort = jnp.where(is_poor_start, tuning.EFFORT_FROM_A_POOR_START, tuning.ANNEALING_EFFORT)
    hot_sweeps = jnp.minimum(effort * m // score.rows, tuning.MOST_ANNEALING_SWEEPS)
    temperature = tuning.FIRST_TEMPERATURE + score.misfit_penalty  # which raises the barriers
    least_gain = _LEAST_GAIN * (1 + score.n / 1000)

    def improves(new: State, old: State) -> Array:
        return jnp.sum(old.costs - new.costs) > least_gain

    def sweep(last: _Search) -> _Search:
        """Move each variable once. Sweep -1 only gives them their first parents."""
        count = last.sweeps
        is_first, is_hot = count < 0, count < hot_sweeps
        before = select(count == hot_sweeps, last.best, last.walk.state)  # descend from the best
        shape = m, tuning.NEIGHBOURS + 1
        draws = jax.random.gumbel(jax.random.fold_in(key, count), shape, jnp.float32)
        cooling = jnp.maximum(hot_sweeps - count, 0) / jnp.maximum(hot_sweeps, 1)
        noise = temperature * cooling * draws[:, : width + 1]
        batches = (m + 2 * width) // (2 * width + 1)
        walk = lax.fori_loop(
            0,
            jnp.where(is_first, batches, m),
            lambda v, walk: _move(score, prior, walk, v, noise[v], is_first),
            last.walk._replace(state=before),
        )
        best = select(is_first | ~is_hot | improves(walk.state, last.best), walk.state, last.best)
        return _Search(walk, best, count + 1, is_hot | improves(walk.state, before))

    guess = initial_effects(score, order)
    start = State(order, jnp.zeros((m, c)) if guess is None else guess, jnp.zeros(m))
    walk = _Walk(start, empty_memo(), is_finite=jnp.asarray(True))
    last = lax.while_loop(
        lambda last: last.goes_on & (last.sweeps < hot_sweeps + _MOST_SWEEPS_OF_DESCENT),
        sweep,
        _Search(walk, start, sweeps=jnp.asarray(-1), goes_on=jnp.asarray(True)),
    )
    best, status = last.best, status_if(last.goes_on, Status.NOT_CONVERGED)
    if not score.noise.is_estimated:
        status = jnp.maximum(status, status_if(~last.walk.is_finite, Status.NOT_FINITE))
    if _has_few_rows(score):
        return best, status
    # Where the graph leaves a choice, follow the first order, which the data chose. The moves
    # would put the same variable first in every resample, as if that were evidence.
    edges = best.effects[:, :m] != 0
    edges = edges if prior is None else edges | prior.before
    return best._replace(order=order[topological_order(edges[order][:, order])[0]]), status


def _has_few_rows(score: Score) -> bool:
    """Tell whether the rows are too few for DirectLiNGAM to find a first order."""
    return len(score.weights) <= 2 * score.shape[1]


def _move(
    score: Score, prior: Prior | None, walk: _Walk, v: Array, noise: Array, is_first: Array
) -> _Walk:
    """Put variable v in its cheapest gap, with ``noise`` (w + 1,) on the costs.

    If ``is_first``, fit the v-th batch of variables where they stand instead: the score is most of
    the program, and this way it is compiled once.
    """
    tick("improving the order, step {}", v)
    state, (m, c) = walk.state, score.shape
    position, parents = positions(state.order), state.effects[v] != 0
    moves = _possible_moves(state, position, v, prior)
    lanes, gaps = jnp.arange(len(moves.targets)), len(moves.gaps)
    batch = jnp.minimum(v * len(lanes) + lanes, m - 1)
    targets = jnp.where(is_first, batch, moves.targets)
    allowed = jnp.where(is_first, position[None] < position[batch, None], moves.allowed)

    old_effects, old_costs = state.effects[targets], state.costs[targets]
    family = (parents | (jnp.arange(c) == v)) & ~is_first
    effects = _propose_parents(score, prior, targets, allowed, old_effects, family)
    memo, costs = look_up_costs(
        walk.memo,
        targets,
        effects != 0,
        lambda some: score.cost(targets[some], effects[some]),
        score.work,
    )
    is_finite = walk.is_finite & jnp.isfinite(costs).all()

    # Staying keeps the present parents unless the new ones cost less.
    stays = lanes == moves.stay
    keeps = stays & (old_costs <= costs) & ~is_first
    effects, costs = select(keeps, (old_effects, old_costs), (effects, costs))
    changes = costs - old_costs
    totals = changes[:gaps] + jnp.where(moves.passed, changes[None, gaps:], 0).sum(axis=1)
    totals += jnp.where(stays[:gaps], 0, _LEAST_GAIN) - noise
    is_open = moves.feasible & ~jnp.isnan(totals) | stays[:gaps]
    choice = jnp.argmin(jnp.where(is_open, totals, jnp.inf))

    changed = jnp.append(lanes[:gaps] == choice, moves.passed[choice]) | is_first
    updated = jnp.where(changed, targets, m)
    state = State(
        order=jnp.where(
            is_first, state.order, move_entry(state.order, position[v], moves.gaps[choice])
        ),
        effects=state.effects.at[updated].set(effects, mode="drop"),
        costs=state.costs.at[updated].set(costs, mode="drop"),
    )
    return _Walk(state, memo, is_finite)


def _propose_parents(
    score: Score, prior: Prior | None, targets: Array, allowed: Array, start: Array, favoured: Array
) -> Array:
    """Return effects (k, c) for ``targets`` (k,), among the ``allowed`` (k, m) and the past."""
    required = jnp.zeros_like(allowed)
    if prior is not None:
        allowed &= ~prior.no_edge[targets]
        required = prior.edge[targets] & allowed
    allowed, required = add_lagged_parents(prior, targets, allowed, required, score.shape[1])
    propose = jax.vmap(score.propose, (0, 0, 0, 0, None))
    return propose(targets, allowed, required, start, favoured)[0]


def _possible_moves(state: State, position: Array, v: Array, prior: Prior | None) -> _Moves:
    """List the moves of variable v, given each variable's ``position`` (m,) in the order."""
    m, here = len(position), position[v]
    width = min(m - 1, tuning.NEIGHBOURS)
    # Places count the other variables only; place p is just before the p-th of them.
    place = jnp.where(position > here, position - 1, position)
    adjacent = (state.effects[v, :m] != 0) | (state.effects[:, v] != 0)
    ranked = jnp.append(jnp.sort(jnp.where(adjacent, place, m - 1)), m - 1)
    earlier, degree = (adjacent & (position < here)).sum(), adjacent.sum()
    first = jnp.clip(earlier - width // 2, 0, jnp.maximum(degree - width, 0))
    # Each gap is taken at its far end, where v has the most parents to choose from.
    gaps = lax.dynamic_slice(ranked, (first,), (width + 1,))
    rank = first + jnp.arange(width + 1)
    neighbours = state.order[jnp.minimum(jnp.where(gaps >= here, gaps + 1, gaps), m - 1)][:width]
    passed = (rank[None, :width] < rank[:, None]) != (rank[None, :width] < earlier)
    feasible = rank <= degree
    if prior is not None:
        earliest = jnp.where(prior.before[v], place + 1, 0).max()
        latest = jnp.where(prior.before[:, v], place, m - 1).min()
        previous = jnp.where(rank > 0, ranked[rank - 1], -1)
        feasible &= (gaps >= earliest) & (previous < latest)
        gaps = jnp.minimum(gaps, latest)

    is_v = (jnp.arange(m) == v)[None, :]
    before_gaps = (place[None, :] < gaps[:, None]) & ~is_v & feasible[:, None]
    # A neighbour that is passed gains v as a possible parent, or loses it.
    before_neighbours = (position[None, :] < position[neighbours, None]) ^ is_v
    return _Moves(
        gaps=gaps,
        feasible=feasible,
        stay=earlier - first,
        passed=passed,
        targets=jnp.concatenate([jnp.full(width + 1, v), neighbours]),
        allowed=jnp.vstack([before_gaps, before_neighbours & (rank[:width, None] < degree)]),
    )
