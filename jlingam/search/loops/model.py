"""The likelihood of experiments on a graph with loops, and its best fit for one variable.

The cost is that of each variable given its parents, less 2 n log |det(I - B)| for each table, whose
B lacks the edges into what it cut. That determinant is linear in each row of B, so given the other
rows, a variable's slopes have a closed form; see `jlingam.stats.regression.feedback`.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import same_loop
from jlingam.runtime.lapack import solve
from jlingam.scores.costs import costs_of
from jlingam.scores.disturbed import Disturbed
from jlingam.scores.screen import Screen
from jlingam.stats import tuning

OfExperiments = Disturbed | Screen
AnyScore = TypeVar("AnyScore", bound=OfExperiments)

_SWEEPS_TO_SETTLE = 25  # each shrinks the slopes' error by about a loop's squared gain


class Model(NamedTuple):
    """A graph, which may have loops, with its slopes and its cost."""

    slopes: Array  # (m, m)
    coupling: Array  # (m, g) what multiplies each variable's slopes in each table
    costs: Array  # (m,) of each variable given its parents
    shared_cost: Array  # of the determinants, and the further penalty on pairs with two arrows

    @property
    def cost(self) -> Array:
        return self.costs.sum() + self.shared_cost


class Options(NamedTuple):
    """k fits of one variable, given the rest of a `Model`."""

    slopes: Array  # (k, m)
    coupling: Array  # (k, g)
    costs: Array  # (k,)
    shared_costs: Array  # (k,) its part of that


def allow_for_loops(score: AnyScore, graph: Graph) -> AnyScore:
    """Return the score whose regressions on a ``graph``'s edges allow for any loops it may have."""
    return score if graph.equivalents is None else settle(score, graph.edges)


def settle(score: AnyScore, edges: Array) -> AnyScore:
    """Return the score with the ``returns`` of these ``edges`` (m, m), at their likeliest slopes.

    Those are reached from the slopes of least squares, one variable at a time.
    """
    m = len(edges)
    slopes, found = score.regressions(jnp.arange(m), edges)

    def step(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        (slopes, coupling), i = last, count % m
        (row,), found = _for_variable(score, slopes, coupling, i).regressions(
            i[None], edges[i, None]
        )
        return slopes.at[i].set(row), coupling.at[i].set(found.coupling[0])

    start = slopes, found.coupling
    slopes, coupling = lax.cond(
        same_loop(edges).any(),
        lambda: lax.fori_loop(0, _SWEEPS_TO_SETTLE * m, step, start),
        lambda: start,
    )

    def returns_in(kept: Array) -> Array:
        effects = solve(jnp.eye(m) - kept[:, None] * slopes, jnp.eye(m))
        return effects.T / jnp.diag(effects)[:, None] - jnp.eye(m)

    returns = lax.map(returns_in, score.regimes(coupling)[1].T)
    return dataclasses.replace(score, returns=returns.swapaxes(0, 1))


def refit_variable(
    score: OfExperiments, model: Model, i: Array, allowed: Array, required: Array
) -> Model:
    """Give variable i its best parents and slopes, given those of all the others."""
    score, children = _for_variable(score, model.slopes, model.coupling, i), model.slopes[:, i] != 0
    penalties = score.penalties + _second_arrow_penalties(score, i, children)[None]
    propose = jax.vmap(
        dataclasses.replace(score, penalties=penalties).propose, (None, None, None, 0, None)
    )
    present = jnp.where(allowed, model.slopes[i], 0)
    proposed, _ = propose(i, allowed, required, jnp.stack([present, 0 * present]), required)
    options = fit_options(
        score, i, (jnp.vstack([present, proposed]) != 0) | required[None], children
    )
    best = jnp.nanargmin(options.costs + options.shared_costs)
    replaced = _shared_cost(score, i, children, model.slopes[i], model.coupling[i])
    return Model(
        slopes=model.slopes.at[i].set(options.slopes[best]),
        coupling=model.coupling.at[i].set(options.coupling[best]),
        costs=model.costs.at[i].set(options.costs[best]),
        shared_cost=model.shared_cost + options.shared_costs[best] - replaced,
    )


def fit_options(score: OfExperiments, i: Array, sets: Array, children: Array) -> Options:
    """Fit variable i, which has these ``children`` (m,), to ``sets`` (k, m) of parents."""
    responses = jnp.full(len(sets), i)
    slopes, found = score.regressions(responses, sets)
    shared = jax.vmap(_shared_cost, (None, None, None, 0, 0))(
        score, i, children, slopes, found.coupling
    )
    return Options(slopes, found.coupling, costs_of(score, responses, sets.astype(float)), shared)


def _for_variable(score: AnyScore, slopes: Array, coupling: Array, i: Array) -> AnyScore:
    """Return the score with variable i's ``returns`` alone, which are quicker than all."""
    m = len(slopes)

    def returns_in(kept: Array) -> Array:
        unmixing = jnp.eye(m) - (kept[:, None] * slopes).at[i].set(0)
        return solve(unmixing, jax.nn.one_hot(i, m)).at[i].set(0)

    returns = lax.map(returns_in, score.regimes(coupling)[1].T)
    return dataclasses.replace(score, returns=lax.broadcast(returns, (m,)))


def _shared_cost(
    score: OfExperiments, i: Array, children: Array, slopes: Array, coupling: Array
) -> Array:
    """Return what variable i's ``slopes`` (m,) and ``coupling`` (g,) add to the shared cost."""
    assert score.returns is not None
    rows, kept = score.regimes(coupling)
    gains = kept * (score.returns[i] @ slopes)
    # With a gain of 1 or more, a loop would not settle.
    of_loops = jnp.where(jnp.abs(gains) < 1, -2 * rows * jnp.log1p(-gains), jnp.inf)
    return of_loops.sum() + _second_arrow_penalties(score, i, children) @ (slopes != 0)


def _second_arrow_penalties(score: OfExperiments, i: Array, children: Array) -> Array:
    lesser = jnp.minimum(score.penalties[i], score.penalties[:, i])
    return tuning.SECOND_ARROW_PENALTY * lesser * children
