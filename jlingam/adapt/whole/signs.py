"""Whether a table shows any sign that hidden causes or loops are worth a search."""

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.whole.problem import Problem
from jlingam.graphs.effects import ancestors
from jlingam.runtime.compiling import compiled
from jlingam.stats.dependence.score_tests import pair_statistics
from jlingam.stats.distributions.tails import chi_square_tail

_LEVEL = 0.1  # of each of two tests; a false alarm costs only time


@compiled()
def has_sign(problem: Problem, is_flexible: Array) -> Array:
    """Tell whether score tests reject the DAG, or its own search marked any variable (m,)."""
    m, is_ancestor = len(problem.dag), ancestors(problem.dag)
    residuals = problem.columns - problem.dag @ problem.columns
    statistics = pair_statistics(residuals, problem.weights, problem.n, is_ancestor)
    is_dependent = problem.is_discrete[:, None] & is_ancestor
    is_tested = ~(is_dependent | is_dependent.T)
    of_worst_pair = chi_square_tail(jnp.max(statistics, where=is_tested, initial=0), 4)
    # A hidden cause of several variables leaves a little at each of the edges that mimic it.
    edges = is_tested & (problem.dag != 0)
    of_edges = chi_square_tail(jnp.sum(statistics, where=edges), 4 * edges.sum())
    p_value = jnp.minimum(of_worst_pair * m * (m - 1) / 2, of_edges)
    return (p_value < _LEVEL) | is_flexible.any()
