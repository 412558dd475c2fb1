"""A whole model as a `Graph`: that of the table, or one refitted to a resample."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.preprocessing import needed_preprocessing
from jlingam.adapt.whole.best_model import Best
from jlingam.adapt.whole.likelihood import likeliest
from jlingam.adapt.whole.problem import Family, Problem, problem_moments, problem_of, rules_of
from jlingam.base.status import Status, status_if, worst
from jlingam.data.table import Table
from jlingam.graphs.equivalence import equivalent_models
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import order_with_loops
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import branch, known
from jlingam.search.whole.rules import Rules, obeys
from jlingam.search.whole.search import Optima, search_whole_models
from jlingam.stats import tuning

_EQUIVALENTS = 8


def whole_graph(
    table: Table, dag: Graph, best: Best, prior: Prior | None, seed: Array | None, feedback: bool
) -> Graph:
    """Return the model of ``best.round``, for the ``table`` whose DAG is ``dag``.

    With a ``seed`` (2,) the table is a resample of that one. It is searched again, from one of the
    optima that were about as good.
    """
    is_transformed, family, optima = _of_round(best)
    preprocessing = needed_preprocessing(table, dag.adapted)
    problem = problem_of(table, dag.effects, preprocessing, is_transformed)
    rules = _rules(problem, prior, family, optima)
    if seed is not None:
        optima = _search_again(problem, dag, rules, family, optima, seed)
    return _as_graph(feedback, problem, rules, prior, optima, dag, is_transformed, table.status)


def _search_again(
    problem: Problem, dag: Graph, rules: Rules, family: Array, optima: Optima, seed: Array
) -> Optima:
    """Return a resample's optima. With loops alone, the likelihood is quick enough to rank them."""
    moments = problem_moments(problem)
    is_start, key, steps = _draw_start(problem, dag, optima, seed)
    found = search_whole_models(
        moments, rules, optima.effects, is_start, key, tuning.SHORT_PATIENCE
    )
    return branch(
        known(family) == Family.LOOPS.value,
        lambda: likeliest(problem, steps, moments, rules, found, np.True_)[0],
        lambda: found,
    )


def draw_marked(marks: Array, bits: Array) -> Array:
    """Return the place of one of the ``marks`` (k,), chosen by some random ``bits``."""
    return jnp.argmax(jnp.cumsum(marks) > bits % marks.sum().astype(bits.dtype)).astype(jnp.int32)


@compiled("k")
def with_no_hidden_cause(dag: Graph, k: int) -> Graph:
    """Return a DAG with the fields of a whole model that may have k hidden causes."""
    return dag._replace(
        loadings=jnp.zeros((len(dag.order), k)),
        equivalents=jnp.tile(dag.effects[None], (_EQUIVALENTS, 1, 1)),
    )


@compiled()
def _of_round(best: Best) -> tuple[Array, Array, Optima]:
    """Return whether the round was on the DAG's scales, its `Family`, and its optima."""
    return best.round < len(Family), best.round % len(Family), best.optima.take(best.round)


@compiled()
def _rules(problem: Problem, prior: Prior | None, family: Array, optima: Optima) -> Rules:
    m, s = optima.effects.shape[1:]
    return rules_of(problem, prior, family, s - m)


@compiled()
def _draw_start(
    problem: Problem, dag: Graph, optima: Optima, seed: Array
) -> tuple[Array, Array, Array]:
    """Mark one of the ``optima`` near the best. Also return a key, and the columns' rounding."""
    is_near = optima.costs < optima.costs[0] + tuning.RIVAL_MARGIN * problem.edge_penalty
    is_start = jnp.arange(len(is_near)) == draw_marked(is_near, seed[1])
    steps = dag.adapted.steps if dag.adapted else jnp.zeros(len(dag.order))
    return is_start, jax.random.wrap_key_data(seed, impl="threefry2x32"), steps


@compiled("feedback")
def _as_graph(
    feedback: bool,
    problem: Problem,
    rules: Rules,
    prior: Prior | None,
    optima: Optima,
    dag: Graph,
    is_transformed: Array,
    status: Array,
) -> Graph:
    """Return the first of the ``optima`` in the data's units, with the models that fit as well."""
    adjacency, loadings = jnp.split(optima.effects[0], [len(problem.dag)], axis=1)
    # Loops are allowed or not by the scope, whichever family the model came from.
    may_loop = jnp.diag(feedback & ~problem.is_discrete)
    rules = rules._replace(no_path=rules.no_path & ~may_loop)
    equivalents = equivalent_models(
        adjacency,
        jnp.sqrt(optima.variances[0]),
        loadings,
        tolerance=jnp.sqrt(problem.edge_penalty / problem.n),
        feedback=feedback,
        count=_EQUIVALENTS,
        is_allowed=lambda edges, loads: obeys(rules, jnp.hstack([edges, loads])),
    )
    equivalents *= (problem.scale[:, None] / problem.scale[None])[None]
    adapted = dag.adapted and dataclasses.replace(
        dag.adapted.without_curves(),
        curvature=dag.adapted.curvature * is_transformed,
        anchor=dag.adapted.anchor * is_transformed,
    )
    return dag._replace(
        effects=equivalents[0],
        order=order_with_loops((adjacency != 0) | (prior.before if prior else False)).astype(
            dag.order.dtype
        ),
        status=worst(status, status_if(jnp.isinf(optima.costs[0]), Status.SINGULAR)),
        unpruned=equivalents[0],
        adapted=adapted,
        loadings=problem.scale[:, None] * _with_standard_signs(loadings),
        equivalents=equivalents,
    )


def _with_standard_signs(loadings: Array) -> Array:
    """Make each hidden cause's largest loading positive."""
    is_flipped = loadings.max(axis=0) < -loadings.min(axis=0)
    return jnp.where(is_flipped[None] & (loadings != 0), -loadings, loadings)
