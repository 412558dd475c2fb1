"""A search over causal orders, for the sparse graph of least cost by a score.

A move takes one variable past some of its parents or children, and every variable whose possible
parents change chooses them again. A sweep offers each variable one move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import Status, status_if
from jlingam.graphs.orders import enforce_precedence, move_entry, positions, topological_order
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import add_lagged_parents, permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.watching import tick
from jlingam.scores.costs import costs_of
from jlingam.scores.interface import Score
from jlingam.scores.lagged import initial_effects, innovations
from jlingam.scores.screen import Screen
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
    """The w + 1 slots that a variable may take among its w nearest parents and children."""

    slots: Array  # (w + 1,) the position that it would have in each
    feasible: Array  # (w + 1,)
    stay: Array  # which of them it is in
    passed: Array  # (w + 1, w) the neighbours that each takes it past
    responses: Array  # (2w + 1,) the variable for each slot, then each neighbour once passed
    allowed: Array  # (2w + 1, m) their possible parents


@compiled()
def initial_order(score: Score, prior: Prior | None) -> Array:
    """Return DirectLiNGAM's order (m,), by the likelihood ratio of the score's noise."""
    if isinstance(score, Screen):  # those first that move the most others, as far as a prior allows
        assert score.one_sided is not None
        order = jnp.argsort(score.one_sided.sum(axis=1) - score.one_sided.sum(axis=0))
        return order if prior is None else enforce_precedence(order, prior.before)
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
    m, c = score.penalties.shape
    width = min(m - 1, tuning.NEIGHBOURS)
    # Anneal for longer the fewer rows each variable has; with plenty, descent is enough.
    effort = jnp.where(is_poor_start, tuning.EFFORT_FROM_A_POOR_START, tuning.ANNEALING_EFFORT)
    hot_sweeps = jnp.minimum(effort * m // score.rows, tuning.MOST_ANNEALING_SWEEPS)
    if isinstance(score, Screen):  # whose stated targets give a start that annealing cannot better
        hot_sweeps *= ~score.experiments.stated.any()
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
        jitter = temperature * cooling * draws[:, : width + 1]
        batches = (m + 2 * width) // (2 * width + 1)
        walk = lax.fori_loop(
            0,
            jnp.where(is_first, batches, m),
            lambda v, walk: _move(score, prior, walk, v, jitter[v], is_first),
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
    # Where the graph leaves a choice, follow the initial order, which the data chose. The moves
    # would put the same variable first in every resample, as if that were evidence.
    edges = best.effects[:, :m] != 0
    edges = edges if prior is None else edges | prior.before
    return best._replace(order=order[topological_order(edges[order][:, order])[0]]), status


def _has_few_rows(score: Score) -> bool:
    """Tell whether the rows are too few for DirectLiNGAM to find an initial order."""
    return len(score.weights) <= 2 * score.penalties.shape[1]


def _move(
    score: Score, prior: Prior | None, walk: _Walk, v: Array, jitter: Array, is_first: Array
) -> _Walk:
    """Return the walk with variable v in its cheapest slot, after Gumbel ``jitter`` (w + 1,).

    If ``is_first``, v numbers a batch of 2w + 1 variables instead, which are fitted where they
    stand. The score is most of the program, and this way it is compiled once.
    """
    tick("improving the order, step {}", v)
    state, (m, c) = walk.state, score.penalties.shape
    position, parents = positions(state.order), state.effects[v] != 0
    moves = _possible_moves(state, position, v, prior, score.one_sided)
    lanes, slot_count = jnp.arange(len(moves.responses)), len(moves.slots)
    batch = jnp.minimum(v * len(lanes) + lanes, m - 1)
    responses = jnp.where(is_first, batch, moves.responses)
    allowed = jnp.where(is_first, position[None] < position[batch, None], moves.allowed)

    old_effects, old_costs = state.effects[responses], state.costs[responses]
    family = (parents | (jnp.arange(c) == v)) & ~is_first
    effects = _propose_parents(score, prior, responses, allowed, old_effects, family)
    memo, costs = look_up_costs(
        walk.memo,
        responses,
        effects != 0,
        lambda some: costs_of(score, responses[some], effects[some]),
        score.work,
    )
    is_finite = walk.is_finite & jnp.isfinite(costs).all()

    # Staying keeps the present parents unless the new ones cost less.
    stays = lanes == moves.stay
    keeps = stays & (old_costs <= costs) & ~is_first
    effects, costs = select(keeps, (old_effects, old_costs), (effects, costs))
    changes = costs - old_costs
    of_neighbours = jnp.where(moves.passed, changes[None, slot_count:], 0).sum(axis=1)
    totals = changes[:slot_count] + of_neighbours
    totals += jnp.where(stays[:slot_count], 0, _LEAST_GAIN) - jitter
    is_open = moves.feasible & ~jnp.isnan(totals) | stays[:slot_count]
    choice = jnp.argmin(jnp.where(is_open, totals, jnp.inf))

    changed = jnp.append(lanes[:slot_count] == choice, moves.passed[choice]) | is_first
    updated = jnp.where(changed, responses, m)
    state = State(
        order=jnp.where(
            is_first, state.order, move_entry(state.order, position[v], moves.slots[choice])
        ),
        effects=state.effects.at[updated].set(effects, mode="drop"),
        costs=state.costs.at[updated].set(costs, mode="drop"),
    )
    return _Walk(state, memo, is_finite)


def _propose_parents(
    score: Score,
    prior: Prior | None,
    responses: Array,
    allowed: Array,
    start: Array,
    favoured: Array,
) -> Array:
    """Return effects (k, c) for ``responses`` (k,), among the ``allowed`` (k, m) and the past."""
    required = jnp.zeros_like(allowed)
    if prior is not None:
        allowed &= ~prior.no_edge[responses]
        required = prior.edge[responses] & allowed
    allowed, required = add_lagged_parents(
        prior, responses, allowed, required, score.penalties.shape[1]
    )
    propose = jax.vmap(score.propose, (0, 0, 0, 0, None))
    return propose(responses, allowed, required, start, favoured)[0]


def _possible_moves(
    state: State, position: Array, v: Array, prior: Prior | None, one_sided: Array | None
) -> _Moves:
    """Return the moves of variable v, given each variable's ``position`` (m,) in the order.

    Take v out, and index the others from 0. Slot s puts v back just before the one of index s. In
    the order (a, v, b, c, d), where v's neighbours are a and c, its slots are 0, 2 and 4: before
    a, before c, and last. A slot's rank is how many neighbours precede it, here 0, 1 and 2. Only
    w + 1 ranks around v's present one are offered. An earlier variable on which v may have a
    ``one_sided`` (m, m) effect is a neighbour too, since no edge back would lead v past it.
    """
    m, here = len(position), position[v]
    width = min(m - 1, tuning.NEIGHBOURS)
    index = jnp.where(position > here, position - 1, position)
    adjacent = (state.effects[v, :m] != 0) | (state.effects[:, v] != 0)
    if one_sided is not None:
        adjacent |= one_sided[:, v] & (position < here)
    all_slots = jnp.append(jnp.sort(jnp.where(adjacent, index, m - 1)), m - 1)
    present_rank, degree = (adjacent & (position < here)).sum(), adjacent.sum()
    lowest_rank = jnp.clip(present_rank - width // 2, 0, jnp.maximum(degree - width, 0))
    # Between two neighbours v goes as late as it can, to have the most parents to choose from.
    slots = lax.dynamic_slice(all_slots, (lowest_rank,), (width + 1,))
    rank = lowest_rank + jnp.arange(width + 1)
    neighbours = state.order[jnp.minimum(jnp.where(slots >= here, slots + 1, slots), m - 1)][:width]
    passed = (rank[None, :width] < rank[:, None]) != (rank[None, :width] < present_rank)
    feasible = rank <= degree
    if prior is not None:
        earliest = jnp.where(prior.before[v], index + 1, 0).max()
        latest = jnp.where(prior.before[:, v], index, m - 1).min()
        previous_slots = jnp.where(rank > 0, all_slots[rank - 1], -1)
        feasible &= (slots >= earliest) & (previous_slots < latest)
        slots = jnp.minimum(slots, latest)

    is_v = (jnp.arange(m) == v)[None, :]
    before_slots = (index[None, :] < slots[:, None]) & ~is_v & feasible[:, None]
    # A neighbour that is passed gains v as a possible parent, or loses it.
    before_neighbours = (position[None, :] < position[neighbours, None]) ^ is_v
    return _Moves(
        slots=slots,
        feasible=feasible,
        stay=present_rank - lowest_rank,
        passed=passed,
        responses=jnp.concatenate([jnp.full(width + 1, v), neighbours]),
        allowed=jnp.vstack([before_slots, before_neighbours & (rank[:width, None] < degree)]),
    )
