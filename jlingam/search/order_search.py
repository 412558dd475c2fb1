"""A search over causal orders, for the sparse graph of least cost by a score.

A move takes one variable past some of its parents or children, and every variable whose possible
parents change chooses them again. A sweep offers each variable one move. A step for one
variable reads its parents by their indices, and never all m^2 entries.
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
from jlingam.runtime.workarounds import first_marked
from jlingam.scores.costs import costs_of
from jlingam.scores.interface import Score
from jlingam.scores.lagged import initial_effects, innovations
from jlingam.scores.screen import Screen
from jlingam.search.memo import Memo, empty_memo, look_up_costs
from jlingam.search.moves import possible_moves
from jlingam.search.offers import Offers, near_a_change
from jlingam.search.peeling import peel_order
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import likelihood_ratio
from jlingam.stats.resampling import even_subsample

_LEAST_GAIN = 0.01  # two orders of one graph tie, and rounding must not choose between them
_MOST_SWEEPS_OF_DESCENT = 100
# The initial order of a larger table comes from a part of it. The moves then read all its rows.
_CELLS_FOR_A_START = 10**7
_ROWS_FOR_A_START = 50_000


class State(NamedTuple):
    """An order, and the best sparse model found for it."""

    order: Array  # (m,)
    effects: Array  # (m, c)
    costs: Array  # (m,)


class _Walk(NamedTuple):
    state: State
    memo: Memo
    offers: Offers | None  # in a narrow table every change is near every variable
    is_finite: Array  # whether every cost so far was


class _Search(NamedTuple):
    walk: _Walk
    best: State
    sweeps: Array
    goes_on: Array


@compiled()
def initial_order(score: Score, prior: Prior | None) -> Array:
    """Return DirectLiNGAM's order (m,), by the likelihood ratio of the score's noise."""
    if isinstance(score, Screen):  # those first that move the most others, as far as a prior allows
        assert score.one_sided is not None
        order = jnp.argsort(score.one_sided.sum(axis=1) - score.one_sided.sum(axis=0))
        return order if prior is None else enforce_precedence(order, prior.before)
    columns, weights, n, noise = innovations(score), score.weights, score.n, score.noise
    most = max(_CELLS_FOR_A_START // len(columns), _ROWS_FOR_A_START)
    if noise.is_estimated and len(weights) > most:  # a caller's knows only the table's length
        columns, weights, fraction = even_subsample(columns, weights, most)
        n *= fraction

    def order_of(columns: Array, prior: Prior | None) -> Array:
        if _has_few_rows(score):  # so any order that the prior allows
            return (
                jnp.arange(len(columns)) if prior is None else jnp.argsort(prior.before.sum(axis=1))
            )
        is_sparse = len(columns) > tuning.SHORTLIST
        return peel_order(
            columns, weights, n, likelihood_ratio, prior, noise=noise, is_sparse=is_sparse
        )[0]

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
        walk = last.walk._replace(state=before)
        if walk.offers:  # the descent starts with a fresh look at every variable
            walk = walk._replace(offers=walk.offers.outdated(count == hot_sweeps))
        walk = _move_each(score, prior, walk, jitter, is_first)
        best = select(is_first | ~is_hot | improves(walk.state, last.best), walk.state, last.best)
        return _Search(walk, best, count + 1, is_hot | improves(walk.state, before))

    guess = initial_effects(score, order)
    start = State(order, jnp.zeros((m, c)) if guess is None else guess, jnp.zeros(m))
    offers = Offers.none(m, width + 1) if m > tuning.SHORTLIST else None
    walk = _Walk(start, empty_memo(m), offers, is_finite=jnp.asarray(True))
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
    m, c = score.penalties.shape  # a series is first regressed on all its past
    return len(score.weights) <= 2 * (c if c > m else min(m, tuning.SHORTLIST))


def _move_each(
    score: Score, prior: Prior | None, walk: _Walk, jitter: Array, is_first: Array
) -> _Walk:
    """Return the walk after a `_move` of each variable that this ``jitter`` (m, w + 1) may move."""
    m, lanes = len(jitter), 2 * jitter.shape[1] - 1
    end = jnp.where(is_first, (m + lanes - 1) // lanes, m)

    def next_from(walk: _Walk, v: Array) -> Array:
        return first_marked(walk.offers.are_open(jitter), v) if walk.offers else v

    def move(carry: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        walk, v = carry
        walk = _move(score, prior, walk, v, jitter[v], is_first)
        return walk, next_from(walk, v + 1)

    start = walk, next_from(walk, jnp.asarray(0))
    return lax.while_loop(lambda carry: carry[1] < end, move, start)[0]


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
    moves = possible_moves(state.order, state.effects, v, prior, score.one_sided)
    lanes, slot_count = jnp.arange(len(moves.responses)), len(moves.slots)
    batch = jnp.minimum(v * len(lanes) + lanes, m - 1)
    responses = jnp.where(is_first, batch, moves.responses)
    allowed = jnp.where(is_first, position[None] < position[batch, None], moves.allowed)

    old_effects, old_costs = state.effects[responses], state.costs[responses]
    # A reversed edge ties a variable to the other end's parents, which no correlation shows yet.
    of_passed = (moves.passed[:, :, None] & (old_effects[None, slot_count:] != 0)).any(axis=1)
    family = jnp.pad(of_passed, ((0, slot_count - 1), (0, 0)))
    family = (family | (parents | (jnp.arange(c) == v))[None]) & ~is_first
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
    totals += jnp.where(stays[:slot_count], 0, _LEAST_GAIN)
    is_open = moves.feasible & ~jnp.isnan(totals) | stays[:slot_count]
    totals = jnp.where(is_open, totals, jnp.inf)
    choice = jnp.argmin(totals - jitter)

    changed = jnp.append(lanes[:slot_count] == choice, moves.passed[choice]) | is_first
    updated = jnp.where(changed, responses, m)
    state = State(
        order=jnp.where(
            is_first, state.order, move_entry(state.order, position[v], moves.slots[choice])
        ),
        effects=state.effects.at[updated].set(effects, mode="drop"),
        costs=state.costs.at[updated].set(costs, mode="drop"),
    )
    if not walk.offers:
        return _Walk(state, memo, None, is_finite)
    offers = walk.offers.record(v, totals, moves.stay)
    near = near_a_change(state.effects, responses, old_effects, changed)
    return _Walk(state, memo, offers.outdated(near | is_first), is_finite)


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
    propose = jax.vmap(score.propose)
    return propose(responses, allowed, required, start, favoured)[0]
