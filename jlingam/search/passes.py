"""The passes of `discover`: search, look at the residuals, and search again if they say to."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.runtime.lapack import solve
from jlingam.runtime.staging import branch, repeat, unless_zero
from jlingam.search import adapting
from jlingam.search.order_search import State, search_orders
from jlingam.search.peeling import peel_order
from jlingam.search.problem import Problem, problem_of
from jlingam.search.reading import is_judgeable
from jlingam.stats.dependence.measures import likelihood_ratio
from jlingam.stats.distributions.strays import GROSS

_SWEEPS_ON_MISFIT = 6  # at least, since the order that the plain score found is then a poor start
_PLAIN, _ON_TRIAL, _REPAIRED, _TEMPERED = range(4)


class Pass(NamedTuple):
    """What a search found, and what the next one will allow for."""

    found: State
    converged: Array
    adapted: Adaptation
    stage: Array
    afresh: Array  # whether the next search forgets the order found
    again: Array


def search_once(problem: Problem, key: Array) -> tuple[State, Array]:
    """Search by a settled score. Also returns whether the search converged."""
    return _search(problem, _first_order(problem._replace(adapted=None)), key, _PLAIN)


def search_and_adapt(table: Table, prior: Prior | None, key: Array) -> Pass:
    """Search by the plain model, again if the table needs repairs, and again if it misfits."""

    def one_pass(last: Pass) -> Pass:
        problem = problem_of(table, prior, unless_zero(last.adapted))
        data = problem._replace(adapted=None)
        start = branch(last.afresh, lambda: _first_order(data), lambda: last.found.order)
        found, converged = _search(problem, start, key, last.stage)
        done = last._replace(found=found, converged=converged)
        revised, may_curve, flexibility = _revised(table, data, done)
        curve = functools.partial(_curved_if_it_pays, table, done, flexibility, revised)
        return branch(may_curve, curve, lambda: revised)

    start = _before_any(adapting.first_impression(table), table.values.shape[1])
    return repeat(lambda last: last.again, one_pass, start)


@compiled("columns")
def _before_any(adapted: Adaptation, columns: int) -> Pass:
    m, yes = len(adapted.steps), jnp.asarray(True)
    nothing = State(jnp.arange(m), jnp.zeros((m, columns)), jnp.zeros(m))
    return Pass(nothing, yes, adapted, jnp.asarray(_PLAIN), yes, yes)


@compiled()
def _first_order(problem: Problem) -> Array:
    """Start from DirectLiNGAM's order, or with too few rows for that, any that the prior allows."""
    (c, length), m, prior = problem.columns.shape, problem.variables, problem.prior
    if length <= 2 * c:
        return jnp.arange(m) if prior is None else jnp.argsort(prior.before.sum(axis=1))
    columns = problem.columns[:m]
    if c > m:  # what the past does not predict, as in Hyvarinen et al. (2010)
        past = problem.gram[m:, m:] + 1e-6 * jnp.eye(c - m)
        columns -= solve(past, problem.gram[m:, :m]).T @ problem.columns[m:]
    return peel_order(columns, problem.weights, problem.criterion.n, likelihood_ratio, prior)


@compiled()
def _search(problem: Problem, start: Array, key: Array, stage: Array) -> tuple[State, Array]:
    # Anneal for longer the fewer rows each variable has; with plenty, descent is enough.
    misfits = stage == _TEMPERED
    effort = jnp.where(misfits, 1500, 150) * len(start) // problem.rows
    sweeps = jnp.clip(effort, jnp.where(misfits, _SWEEPS_ON_MISFIT, 0), 30)
    return search_orders(problem, start, key, sweeps)


@compiled()
def _revised(table: Table, problem: Problem, done: Pass) -> tuple[Pass, Array, Array]:
    """Decide what follows the pass ``done``; whether to try curved scales; and with what score."""
    adapted, stage = done.adapted, done.stage
    revising = is_judgeable(table.n, table.variables) & (table.status == 0) & (stage < _TEMPERED)
    judged = adapting.tempered(problem, done.found, adapted)
    misfits = judged.flexible.any() | (judged.price > 0)
    mended, doubt = adapting.with_strays(table, adapted, done.found.order)
    # Gross rows may have made the order that excuses them, so one is found without them.
    trial = (stage == _PLAIN) & doubt & (mended.cutoff == 0)
    mended = dataclasses.replace(mended, cutoff=jnp.where(trial, GROSS, mended.cutoff))
    mend = revising & ((stage == _PLAIN) & (mended.cutoff > 0) | (stage == _ON_TRIAL))
    temper = revising & (misfits | judged.gaussian)
    final = dataclasses.replace(adapted, flexible=judged.flexible & (adapted.flexibility > 0))
    revised = done._replace(
        adapted=select(mend, mended, select(temper, judged, final)),
        stage=jnp.where(mend, jnp.where(trial, _ON_TRIAL, _REPAIRED), _TEMPERED),
        afresh=mend,
        again=mend | temper,
    )
    return revised, revising & (stage == _PLAIN) & misfits, judged.flexibility


@compiled()
def _curved_if_it_pays(table: Table, done: Pass, flexibility: Array, otherwise: Pass) -> Pass:
    curved, pays = adapting.with_curves(table, done.adapted, done.found, flexibility)
    yes = jnp.asarray(True)
    repaired = done._replace(adapted=curved, stage=jnp.asarray(_REPAIRED), afresh=yes, again=yes)
    return select(pays, repaired, otherwise)
