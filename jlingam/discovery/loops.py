"""Feedback in experiments: from their DAG to a graph with loops, if that is better."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.choosing import score_with_default_noise, with_noise_model
from jlingam.adapt.preprocessing import needed_preprocessing
from jlingam.adapt.whole.graph import with_no_hidden_cause
from jlingam.base.categories import Kind
from jlingam.base.status import Status, status_if, worst
from jlingam.data.table import Table
from jlingam.discovery.whole import permute_columns
from jlingam.graphs.effects import ancestors, is_stable
from jlingam.graphs.graph import Graph, reordered
from jlingam.graphs.orders import order_with_loops, positions
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import one_by_one, select
from jlingam.runtime.watching import run_watched
from jlingam.scores.costs import costs_of
from jlingam.scores.interface import Score
from jlingam.scores.penalties import final_penalties
from jlingam.search.loops.model import OfExperiments
from jlingam.search.loops.search import search_loops
from jlingam.search.whole.rules import rules_for
from jlingam.stats import tuning
from jlingam.stats.scaling import canonical_column_order


def graph_with_loops(table: Table, dag: Graph, prior: Prior | None) -> Graph:
    """Return the best graph with loops, if it leads the ``dag`` with its remedies; or else that."""
    table, dag = lax.stop_gradient((table, dag))
    permutation = canonical_column_order(table.values, table.weights)
    table, dag, prior = permute_columns(table, dag, prior, permutation)
    adapted = dag.adapted
    linear = score_with_default_noise(table, needed_preprocessing(table, adapted), adapted)
    remedied = with_noise_model(linear, adapted, None)
    return run_watched(
        "discover", table.values.shape, _search, table, linear, remedied, dag, prior, permutation
    )


@compiled()
@one_by_one
def _search(
    table: Table,
    linear: Score,
    remedied: Score,
    dag: Graph,
    prior: Prior | None,
    permutation: Array,
) -> Graph:
    m, edges = table.variables, dag.edges
    penalties = final_penalties(table, linear.penalties, edges)
    score = dataclasses.replace(linear, penalties=penalties, discrete=remedied.discrete)
    assert isinstance(score, OfExperiments)
    remedied = dataclasses.replace(remedied, penalties=penalties)
    is_discrete = score.discrete.kinds > Kind.NUMBER if score.discrete else jnp.zeros(m, bool)
    rules = rules_for(edges, prior, is_discrete, True, penalties.mean())
    has_paths = bool(prior or score.discrete)
    model, converged = search_loops(score, rules, edges, has_paths)

    found = model.slopes != 0
    lead = costs_of(remedied, jnp.arange(m), edges.astype(float)).sum() - model.cost
    is_taken = jnp.diag(ancestors(found)).any() & (dag.status < Status.SINGULAR)
    if table.is_screen:  # its DAG has the same score, and its last strengths are made stable
        is_taken &= lead > 0
    else:
        is_taken &= (lead > tuning.LEAST_LEAD * rules.edge_penalty) & is_stable(model.slopes)
    adapted = dag.adapted and dag.adapted.without_curves()
    looped = dag._replace(
        effects=table.in_data_units(model.slopes),
        order=order_with_loops(found | (prior.before if prior else False)).astype(dag.order.dtype),
        status=worst(dag.status, status_if(~converged, Status.NOT_CONVERGED)),
        adapted=adapted,
    )
    return with_no_hidden_cause(reordered(select(is_taken, looped, dag), positions(permutation)), 0)
