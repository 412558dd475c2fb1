"""What the search over whole models takes from a table, its DAG and its prior."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.preprocessing import Preprocessing
from jlingam.data.table import Table
from jlingam.graphs.effects import ancestors
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.search.parents import pruned_effects
from jlingam.search.whole.misfit import Moments, moments_of
from jlingam.search.whole.rules import Rules, rules_for


class Family(enum.IntEnum):
    """The sets of models that are searched, one after another."""

    GIVEN_DAG = 0  # the DAG's own edges
    DAGS = 1
    LOOPS = 2
    HIDDEN_CAUSES = 3
    BOTH = 4


class Problem(NamedTuple):
    """A table without its outliers, on its own scales or on the DAG's."""

    columns: Array  # (m, r) standardised
    weights: Array  # (r,)
    n: Array
    scale: Array  # (m,) of those columns, in the data's units near a transform's anchor
    transforms: Array  # how many columns are on a log scale
    is_discrete: Array  # (m,) the counts and yes/no variables, which keep the DAG's equations
    dag: Array  # (m, m) its effects, by least squares

    @property
    def edge_penalty(self) -> Array:
        """log n + 2 log m, as in the extended BIC for a choice among m^2 arrows."""
        return jnp.log(self.n) + 2 * jnp.log(len(self.dag))


@compiled()
def problem_of(
    table: Table, dag: Array, preprocessing: Preprocessing | None, is_transformed: Array
) -> Problem:
    """Return the problem of a ``table`` and the nonzero entries of a ``dag`` (m, m)."""
    curvature = jnp.zeros(len(dag))
    if preprocessing:
        curvature = preprocessing.curvature * is_transformed
        table = preprocessing._replace(curvature=curvature).apply(table)
    return Problem(
        columns=table.values.T,
        weights=table.row_weights,
        n=jnp.asarray(table.n, float),
        scale=table.scale,
        transforms=jnp.count_nonzero(curvature),
        is_discrete=jnp.zeros(len(dag), bool) if table.lacks_noise is None else table.lacks_noise,
        dag=pruned_effects(table.compressed(), dag != 0),
    )


@compiled()
def problem_moments(problem: Problem) -> Moments:
    """Return the cumulants to fit. A discrete variable's residual depends on its ancestors."""
    is_dependent = problem.is_discrete[:, None] & ancestors(problem.dag)
    return moments_of(problem.columns, problem.weights, problem.n, problem.dag, is_dependent)


def rules_of(problem: Problem, prior: Prior | None, family: Array, k: int) -> Rules:
    """Return the rules for a `Family` of models with at most k hidden causes."""
    is_fixed = problem.is_discrete | (family == Family.GIVEN_DAG)
    may_loop = (family == Family.LOOPS) | (family == Family.BOTH)
    may_load = ~is_fixed & (family >= Family.HIDDEN_CAUSES)
    if prior is not None:
        may_load &= ~(prior.with_loops or prior).exogenous
    rules = rules_for(problem.dag != 0, prior, is_fixed, may_loop, problem.edge_penalty)
    return rules._replace(
        allowed=jnp.hstack([rules.allowed, jnp.tile(may_load[:, None], (1, k))]),
        required=jnp.pad(rules.required, ((0, 0), (0, k))),
    )
