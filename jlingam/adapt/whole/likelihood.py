"""The likelihood of whole models, and of the DAG with its remedies, with estimated densities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.whole.problem import Problem
from jlingam.graphs.effects import ancestors
from jlingam.graphs.orders import positions
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import qr_factor
from jlingam.runtime.workarounds import diagonal
from jlingam.search.whole.misfit import Moments, dispersion
from jlingam.search.whole.rules import Rules, total_penalty
from jlingam.search.whole.search import Optima
from jlingam.stats import tuning
from jlingam.stats.distributions.convolution import convolved_deviance, even_points, rows_by_size
from jlingam.stats.distributions.density import entropy
from jlingam.stats.regression.smooth import smooth_fit

_MOST_JUDGED = 3


class Candidates(NamedTuple):
    """The best model of each round: of each `Family` on the DAG's scales, then on the table's."""

    effects: Array  # (rounds, m, m + k)
    deviances: Array  # (rounds,), infinite for one that was not searched
    penalties: Array  # (rounds,)
    dispersions: Array  # (rounds,)
    search_costs: Array  # (rounds,) by the cumulants


@compiled()
def likeliest(
    problem: Problem,
    steps: Array,
    moments: Moments,
    rules: Rules,
    optima: Optima,
    may_be_dag: Array | bool,
) -> tuple[Optima, Candidates]:
    """Return the ``optima`` with the likeliest first, and that one as a candidate.

    Unless it ``may_be_dag``, it has a loop or a hidden cause. The likelihood of hidden causes is
    slow, so only the few models with them that are nearly tied by their cumulants are judged.
    """
    columns = _unrounded(problem, steps)
    has_loop, has_cause = (marks.any(axis=1) for marks in loops_and_causes(optima.effects))
    tied = jnp.min(optima.costs, where=has_cause, initial=jnp.inf)
    is_tied = optima.costs < tied + tuning.RIVAL_MARGIN * problem.edge_penalty
    is_among_first = is_tied & (jnp.cumsum(has_cause) <= _MOST_JUDGED)
    is_judged = jnp.where(has_cause, is_among_first, has_loop | may_be_dag)

    def deviance(task: tuple[Array, Optima]) -> Array:
        is_wanted, model = task
        return lax.cond(
            is_wanted & jnp.isfinite(model.costs),
            lambda: _deviance(problem, columns, model.effects, model.variances),
            lambda: jnp.asarray(jnp.inf),
        )

    each = Candidates(
        effects=optima.effects,
        deviances=jnp.nan_to_num(
            lax.map(deviance, (is_judged, optima)), nan=jnp.inf, posinf=jnp.inf
        ),
        penalties=jax.vmap(total_penalty, (None, 0))(rules, optima.effects != 0),
        dispersions=dispersion(moments, optima.chi_squares),
        search_costs=optima.costs,
    )
    costs = each.deviances / each.dispersions[0] + each.penalties
    best = jnp.argmin(costs + jnp.where(may_be_dag, 0, tuning.WEIGHT_OF_CUMULANTS * optima.costs))
    order = jnp.argsort(jnp.arange(len(is_judged)) != best, stable=True)
    return optima.take(order), jax.tree.map(lambda stack: stack[best], each)


def gains_of_dag(problem: Problem, steps: Array, given: Array, other: Array) -> tuple[Array, Array]:
    """Return how far each variable's cost (m,) falls from that with the ``given`` effects (m, m).

    It may fall first by least squares or the ``other`` strengths of the same edges, so that no
    model leads by its estimates alone; and then by a smooth mean and spread.
    """
    columns, weights, n = _unrounded(problem, steps), problem.weights, problem.n

    def of_variable(i: Array) -> tuple[Array, Array]:
        sizes, strongest = lax.top_k(
            jnp.abs(problem.dag[i]), min(tuning.SMOOTH_PARENTS, len(steps))
        )
        fitted = jnp.stack([given[i], other[i], problem.dag[i]]) @ columns
        parents = jnp.where(sizes[:, None] > 0, columns[strongest], 0)
        smooth = smooth_fit(columns[i], fitted[-1], parents, weights, n)
        costs = 2 * n * entropy(jnp.vstack([columns[i][None] - fitted, smooth.noise]), weights, n)
        linear = costs[:-1].min()
        curved = costs[-1] + 2 * n * smooth.log_scale @ weights + smooth.terms * jnp.log(n)
        return costs[0] - linear, jnp.maximum(linear - curved, 0)

    by_refit, by_curves = lax.map(of_variable, jnp.arange(len(steps)))
    return by_refit * ~problem.is_discrete, by_curves * ~problem.is_discrete


def loops_and_causes(effects: Array) -> tuple[Array, Array]:
    """Mark the variables (count, m) that lie in a loop, and those that have a hidden cause."""
    adjacency, loadings = jnp.split(effects, [effects.shape[1]], axis=2)
    return diagonal(ancestors(adjacency)), (loadings != 0).any(axis=2)


def _deviance(problem: Problem, columns: Array, effects: Array, variances: Array) -> Array:
    """Return -2 log likelihood of a whole model, whose noises have these ``variances`` (m,).

    It is relative to that of independent columns. A Jacobian would also make two scales comparable,
    but a logarithm helps a kernel estimate of any skewed density, which says nothing of the graph.
    The discrete variables are left out, since every model gives them the same equations.
    """
    m, n, weights = len(effects), problem.n, problem.weights
    unmixing, loadings = jnp.eye(m) - effects[:, :m], effects[:, m:]
    residuals, has_cause = unmixing @ columns, (loadings != 0).any(axis=1)
    of_residuals, of_columns = entropy(jnp.vstack([residuals, columns]), weights, n).reshape(2, m)
    entropies = jnp.sum(
        jnp.where(has_cause, 0, of_residuals) - of_columns, where=~problem.is_discrete
    )
    deviance = 2 * n * (entropies - jnp.log(jnp.abs(diagonal(qr_factor(unmixing)))).sum())
    if loadings.size:
        deviance += lax.cond(
            has_cause.any(),
            lambda: convolved_deviance(residuals, weights, n, loadings, variances),
            lambda: jnp.zeros(()),
        )
    return deviance + problem.transforms * problem.edge_penalty


def _unrounded(problem: Problem, steps: Array) -> Array:
    """Spread the columns (m, r) evenly over their rounding ``steps`` (m,).

    A model could otherwise gain by taking a column's ties for a sharp density.
    """
    columns, weights = problem.columns, problem.weights
    ranks = positions(rows_by_size(columns, weights))
    shifts = even_points(len(columns), len(weights))[:, ranks] - 0.5
    spread = columns + jnp.where(problem.is_discrete, 0, steps)[:, None] * shifts
    return spread - (spread @ weights)[:, None]
