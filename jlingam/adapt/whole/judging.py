"""Whether the best whole model beats the DAG.

Cumulants find a model quickly, but cannot tell a hidden cause from a curve or a changing spread.
The likelihood can, so it is the judge, and there the DAG may use those remedies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.whole.likelihood import Candidates, gains_of_dag, loops_and_causes
from jlingam.adapt.whole.problem import Family, Problem
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.comparison import Choice
from jlingam.runtime.compiling import compiled
from jlingam.stats import tuning
from jlingam.stats.regression.smooth import with_curves
from jlingam.stats.scaling import unit_variance

_MOST_UNEXPLAINED = 0.5


class Judgement(NamedTuple):
    """How the best model with a hidden cause or a loop compares with the DAG."""

    choice: Array  # a `Choice`
    is_ahead: Array  # whether it is the likelier, if not decisively
    best: Array  # its round
    is_close: Array  # (rounds,) the models with a hidden cause or a loop that are about as good


class _Leads(NamedTuple):
    """By how many edges' penalties the best model leads."""

    strict: Array  # the DAG, with most of its curves' gain
    lenient: Array  # the DAG, with a little of that
    over_curves: Array  # the DAG, with all of that
    over_any_dag: Array  # the linear DAGs, since the DAG's own search may have missed a better one
    by_cumulants: Array  # those again


@compiled()
def judge(problem: Problem, adapted: Adaptation, candidates: Candidates) -> Judgement:
    """Compare the ``candidates`` by penalised likelihood. The ``problem`` has the DAG's scales."""
    # Where even the best model misfits, every parameter gains in proportion to the rows.
    inflation = candidates.dispersions.min()
    unit = inflation * problem.edge_penalty
    costs = (candidates.deviances + inflation * candidates.penalties) / unit
    search_costs = candidates.search_costs / problem.edge_penalty
    has_loop, has_cause = (marks.any(axis=1) for marks in loops_and_causes(candidates.effects))
    is_dag = ~(has_loop | has_cause)
    # The likelihood is too low for several hidden causes, so the cumulants have a say.
    ranks = jnp.where(is_dag, jnp.inf, costs + tuning.WEIGHT_OF_CUMULANTS * search_costs)
    best = ranks.argmin()

    by_refit, by_curves = _gains_against(problem, adapted.steps, candidates.effects, best)
    lead = costs[Family.GIVEN_DAG] - by_refit / unit - costs[best]
    leads = _Leads(
        strict=lead - tuning.CURVES_AGAINST_A_DECISION * by_curves / unit,
        lenient=lead - tuning.CURVES_AGAINST_A_LEAD * by_curves / unit,
        over_curves=lead - by_curves / unit,
        over_any_dag=jnp.min(costs, where=is_dag, initial=jnp.inf) - costs[best],
        by_cumulants=search_costs[Family.DAGS] - search_costs[best],
    )
    leads = _Leads._make(jnp.where(is_dag[best], -jnp.inf, lead) for lead in leads)
    excess, rows = candidates.dispersions - 1, problem.n / unit
    unexplained = excess[best] / jnp.maximum(excess[Family.DAGS], 1)
    # Outliers that were too small to be set aside sway the cumulants.
    fits_alone = (excess[best] < tuning.UNEXPLAINED_MISFIT) & (adapted.cutoff == 0)
    choice, is_ahead = _decide(leads, fits_alone, unexplained, has_cause[best], rows)
    # A U-shaped effect has heavy tails, much of which a loop or a hidden cause can take in.
    is_curve = leads.over_curves < -tuning.DENSITY_ERROR * rows - tuning.DECISIVE_LEAD
    is_curve &= _has_u_shaped_edge(problem)
    choice, is_ahead = jnp.where(is_curve, jnp.int32(Choice.DAG), choice), is_ahead & ~is_curve

    # A model with only one of the two is better refitted in the family of just that.
    is_of_both = jnp.arange(len(ranks)) % len(Family) == Family.BOTH
    is_close = (ranks < ranks[best] + tuning.DECISIVE_LEAD) & (~is_of_both | has_loop & has_cause)
    return Judgement(choice, is_ahead, best, is_close.at[best].set(True))


def _decide(
    leads: _Leads, fits_alone: Array, unexplained: Array, has_cause: Array, rows: Array
) -> tuple[Array, Array]:
    """Return the `Choice`, and whether the model is ahead.

    It leaves the ``unexplained`` share of a DAG's overdispersion, and ``fits_alone`` if that is
    next to none. The ``rows`` are n in the units of the leads.
    """
    is_decisive = jnp.minimum(leads.strict, leads.over_any_dag) > tuning.DECISIVE_LEAD
    is_decisive &= unexplained < tuning.UNEXPLAINED_MISFIT
    is_likelier = (leads.lenient > tuning.LEAST_LEAD) & (leads.over_any_dag > 0)
    # A hidden cause can make heavy tails likelier and yet explain little; a loop cannot.
    is_likelier &= ~has_cause | (unexplained < _MOST_UNEXPLAINED)
    # With many rows the cumulants can see what is within the errors of the estimated densities.
    alone_fits = fits_alone & (leads.by_cumulants > tuning.DECISIVE_LEAD)
    is_ahead = is_likelier | alone_fits & (leads.lenient > -tuning.DENSITY_ERROR * rows)
    is_rival = is_ahead | (leads.lenient > -tuning.DECISIVE_LEAD)
    is_rival |= leads.strict + tuning.WEIGHT_OF_CUMULANTS * leads.by_cumulants > 0
    choice = jnp.select([is_decisive, is_rival], [Choice.WHOLE_MODEL, Choice.EITHER], Choice.DAG)
    return choice.astype(jnp.int32), is_ahead


def _has_u_shaped_edge(problem: Problem) -> Array:
    """Tell whether a U of some parent explains much of what the DAG leaves of its child."""
    m, weights = len(problem.dag), problem.weights
    residuals = unit_variance(problem.columns - problem.dag @ problem.columns, weights)
    shares = ((residuals * weights[None]) @ with_curves(problem.columns, weights)[m : 2 * m].T) ** 2
    return jnp.any((shares > tuning.CLEAR_U) & (problem.dag != 0) & ~problem.is_discrete[:, None])


def _gains_against(
    problem: Problem, steps: Array, models: Array, best: Array
) -> tuple[Array, Array]:
    """Return what the DAG gains by better strengths, and by curves, against the ``best`` model."""
    m = len(problem.dag)
    given, rival = models[Family.GIVEN_DAG, :, :m], models[best, :, :m]
    by_refit, by_curves = gains_of_dag(problem, steps, given, jnp.where(given != 0, rival, 0))
    # A curve in an equation that the two share would serve both.
    in_loop, has_cause = (marks[best] for marks in loops_and_causes(models))
    is_shared = ((rival != 0) == (given != 0)).all(axis=1) & ~in_loop & ~has_cause
    is_shared &= best < len(Family)  # on the same scales
    return by_refit.sum(), jnp.sum(by_curves, where=~is_shared)
