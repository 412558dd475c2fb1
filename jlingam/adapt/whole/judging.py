"""Whether whole models are worth fitting, and whether the best of them beats the DAG.

Cumulants find a model quickly, but cannot tell a hidden cause from a curve or a changing spread.
The likelihood can, so it is the judge, and there the DAG may use those remedies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from jlingam.adapt.whole.problem import Family, Problem
from jlingam.graphs.comparison import Choice
from jlingam.graphs.effects import ancestors
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import qr_factor
from jlingam.search.whole.search import Optima
from jlingam.stats import tuning
from jlingam.stats.dependence.score_tests import score_statistics
from jlingam.stats.distributions.convolution import convolved_deviance
from jlingam.stats.distributions.density import entropy
from jlingam.stats.regression.smooth import smooth_fit

_SIGN_LEVEL = 0.05  # of the score tests together


class Candidates(NamedTuple):
    """The best model of each `Family`, on the DAG's scales and then on the table's own."""

    effects: Array  # (2, families, m, m + k)
    deviances: Array  # (2, families), infinite for one that was not searched
    penalties: Array  # (2, families)
    dispersions: Array  # (2, families)


class Judgement(NamedTuple):
    """How the best model with a hidden cause or a loop compares with the DAG."""

    choice: Array  # a `Choice`
    is_ahead: Array  # whether it is the likelier, if not decisively
    best: Array  # its flat position among the `Candidates`


def suspicion(problem: Problem) -> Array:
    """Return the score statistic (m, m) of each pair of the DAG's residuals."""
    residuals = problem.columns - problem.dag @ problem.columns
    statistics = score_statistics(residuals, problem.weights, problem.n)
    is_dependent = problem.is_discrete[:, None] & ancestors(problem.dag)
    return jnp.where(is_dependent | is_dependent.T, 0, statistics)


@compiled()
def has_sign(problem: Problem) -> Array:
    """Tell whether the score tests reject the DAG. There are three for each pair."""
    m, statistics = len(problem.dag), suspicion(problem)
    return 1.5 * m * (m - 1) * erfc(jnp.sqrt(statistics.max() / 2)) < _SIGN_LEVEL


@compiled()
def deviance_of(problem: Problem, steps: Array, optima: Optima) -> Array:
    """Return -2 log likelihood of the best of the ``optima``, for columns with rounding ``steps``.

    The discrete variables are left out, since every model gives them the same equations.
    """
    effects, variances = optima.effects[0], optima.variances
    m, n = len(effects), problem.n
    unmixing, loadings = jnp.eye(m) - effects[:, :m], effects[:, m:]
    residuals = unmixing @ problem.columns
    has_cause = (loadings != 0).any(axis=1)
    entropies = entropy(residuals, problem.weights, n, steps)
    log_determinant = jnp.log(jnp.abs(jnp.diag(qr_factor(unmixing)))).sum()
    deviance = (
        2 * n * (jnp.sum(entropies, where=~has_cause & ~problem.is_discrete) - log_determinant)
    )
    if loadings.size:
        deviance += lax.cond(
            has_cause.any(),
            lambda: convolved_deviance(residuals, problem.weights, n, loadings, variances),
            lambda: jnp.zeros(()),
        )
    return deviance + problem.scale_cost


@compiled()
def judge(problem: Problem, steps: Array, candidates: Candidates) -> Judgement:
    """Compare the ``candidates`` by penalised likelihood. The ``problem`` has the DAG's scales."""
    m = len(problem.dag)
    effects = candidates.effects.reshape(-1, *candidates.effects.shape[2:])
    # Where even the best model misfits, every parameter gains in proportion to the rows.
    inflation = candidates.dispersions.min()
    costs = jnp.nan_to_num(candidates.deviances + inflation * candidates.penalties, nan=jnp.inf)
    has_loop = jnp.diagonal(ancestors(effects[..., :m]), axis1=1, axis2=2)
    has_cause = (effects[..., m:] != 0).any(axis=2)
    is_dag = ~(has_loop | has_cause).any(axis=1)
    best = jnp.argmin(jnp.where(is_dag, jnp.inf, costs.ravel()))

    by_refit, by_curves = _gains_of_dag(problem, steps, effects[Family.GIVEN_DAG, :, :m])
    # A curve in an equation that the two share would serve both.
    is_shared = ((effects[best, :, :m] != 0) == (problem.dag != 0)).all(axis=1)
    is_shared &= ~has_loop[best] & ~has_cause[best] & (best < len(Family))
    by_curves = jnp.sum(by_curves, where=~is_shared)

    def lead(share_of_curves: float) -> Array:
        """Return by how many edges' penalties the best model leads every DAG."""
        given = costs[0, Family.GIVEN_DAG] - by_refit.sum() - share_of_curves * by_curves
        least = jnp.minimum(given, jnp.min(costs.ravel(), where=is_dag, initial=jnp.inf))
        return jnp.where(is_dag[best], -jnp.inf, least - costs.ravel()[best]) / (
            inflation * problem.edge_penalty
        )

    fair_lead = lead(tuning.TRUST_IN_CURVES)
    choice = jnp.select(
        [lead(1) > tuning.DECISIVE_LEAD, fair_lead > -1],
        [Choice.WHOLE_MODEL, Choice.EITHER],
        Choice.DAG,
    )
    return Judgement(choice.astype(jnp.int32), fair_lead > 1, best)


def _gains_of_dag(problem: Problem, steps: Array, effects: Array) -> tuple[Array, Array]:
    """Return how far each variable's cost (m,) falls from that with the DAG's ``effects`` (m, m).

    It may fall first by least squares, and then by a smooth mean and spread.
    """
    columns, weights, n = problem.columns, problem.weights, problem.n

    def of_variable(i: Array) -> tuple[Array, Array]:
        sizes, strongest = lax.top_k(
            jnp.abs(problem.dag[i]), min(tuning.SMOOTH_PARENTS, len(steps))
        )
        fitted, parents = problem.dag[i] @ columns, columns[strongest] * (sizes > 0)[:, None]
        smooth = smooth_fit(columns[i], fitted, parents, weights, n)
        noises = jnp.stack([columns[i] - effects[i] @ columns, columns[i] - fitted, smooth.noise])
        log_scales = jnp.array([0, 0, smooth.log_scale @ weights])
        given, refitted, curved = (
            2 * n * (entropy(noises, weights, n, steps[i] * jnp.exp(-log_scales)) + log_scales)
        )
        linear = jnp.minimum(given, refitted)
        return given - linear, jnp.maximum(linear - curved - smooth.terms * jnp.log(n), 0)

    by_refit, by_curves = lax.map(of_variable, jnp.arange(len(steps)))
    return by_refit * ~problem.is_discrete, by_curves * ~problem.is_discrete
