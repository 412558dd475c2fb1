"""Running the search for hidden causes and loops on a dataset, and on its resamples."""

import functools
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array, lax

from jlingam.adapt.kinds import table_as_adapted
from jlingam.adapt.whole.best_model import Best, Scope, best_whole_model
from jlingam.adapt.whole.graph import draw_marked, whole_graph, with_no_hidden_cause
from jlingam.base.checks import as_key
from jlingam.data.dataset import Dataset
from jlingam.data.table import Table
from jlingam.discovery.search import search_graph
from jlingam.graphs.comparison import Comparison
from jlingam.graphs.graph import Graph, reordered
from jlingam.graphs.orders import positions
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.lanes import select
from jlingam.runtime.staging import branch, staged, unless_zero
from jlingam.runtime.steps import at_once
from jlingam.runtime.watching import run_watched
from jlingam.scores.interface import Noise
from jlingam.stats.scaling import canonical_column_order

COMPARISON = "comparison"  # the name under which a bootstrap's first fit leaves it


class _FirstFit(NamedTuple):
    """What the whole table's search leaves for its resamples."""

    dag: Graph
    permutation: Array  # (m,) into the canonical order of the columns, which ``best`` has
    best: Best
    is_in_play: Array  # whether any resample fits a whole model


def search_whole_graph(
    data: Dataset,
    scope: Scope,
    prior: Prior | None,
    key: Array | None,
    adapt: bool,
    score: Noise | None,
) -> tuple[Dataset, Graph]:
    """As `search_graph`, but the DAG gives way to a better model within the ``scope``.

    A resample does not judge between them again. It refits the chosen model, or one drawn at random
    from those that were about as good. So only what all of those have is supported, and the
    intervals cover them all.
    """
    name = (scope, adapt, score is None, prior is None)
    search_dag = functools.partial(search_graph, data, "discover", prior, key, adapt, score)
    if first := data.recall(name):
        if _is_plain(scope, first):
            return search_dag()
        data = data.with_table(table_as_adapted(data.table, first.dag.adapted))
        seed = data.draw.seed if data.draw else _seed_of_rows(data.table)
        best, is_whole = _draw_round(first.best, seed)
        graph = branch(
            is_whole,
            lambda: _refit(scope, data.table, prior, first._replace(best=best), seed),
            lambda: with_no_hidden_cause(search_dag()[1], scope.hidden),
        )
        return data, graph

    data, dag = search_dag()
    by_steps = functools.partial(
        run_watched, "discover", data.table.values.shape, functools.partial(_fit, scope)
    )
    search = functools.partial(staged, by_steps, at_once(_fit, scope))
    inputs = data.table, dag, prior, as_key(key)
    first, graph, comparison = solved(search, _refuse_derivative, *inputs)
    data.keep(name, lambda: first)
    if scope.is_cautious:
        data.keep(COMPARISON, lambda: comparison)
    return data, dag if _is_plain(scope, first) else graph


def _is_plain(scope: Scope, first: _FirstFit) -> bool:
    """Tell whether hidden causes were not asked for, and are known to play no part."""
    return scope.is_cautious and unless_zero(first.is_in_play) is None


def _fit(
    scope: Scope, table: Table, dag: Graph, prior: Prior | None, key: Array
) -> tuple[_FirstFit, Graph, Comparison]:
    """Search with the columns in canonical order, so that the caller's order cannot matter."""
    permutation = canonical_column_order(table.values, table.weights)
    table, sorted_dag, prior = permute_columns(table, dag, prior, permutation)
    best = best_whole_model(scope, table, sorted_dag, prior, key)
    rival = branch(
        best.is_rival,
        lambda: whole_graph(table, sorted_dag, best, prior, None, scope.feedback),
        lambda: with_no_hidden_cause(sorted_dag, scope.hidden),
    )
    is_in_play, graph, comparison = _conclude(scope, dag, rival, best, permutation)
    return _FirstFit(dag, permutation, best, is_in_play), graph, comparison


def _refit(scope: Scope, table: Table, prior: Prior | None, first: _FirstFit, seed: Array) -> Graph:
    table, dag, prior = permute_columns(table, first.dag, prior, first.permutation)
    graph = whole_graph(table, dag, first.best, prior, seed, scope.feedback)
    return _in_given_order(graph, first.permutation)


@compiled()
def _seed_of_rows(table: Table) -> Array:
    """Return random bits (2,) for a resample that came as rows, and so without its seed."""
    return lax.bitcast_convert_type(table.values[:2, 0].astype(jnp.float32), jnp.uint32)


@compiled()
def _draw_round(best: Best, seed: Array) -> tuple[Best, Array]:
    """Return ``best`` with the round that a resample refits, and whether that is not the DAG's."""
    drawn = draw_marked(best.is_resampled, seed[0])
    return best._replace(round=drawn), drawn > 0


@compiled()
def permute_columns(
    table: Table, dag: Graph, prior: Prior | None, permutation: Array
) -> tuple[Table, Graph, Prior | None]:
    """Return the three with their variables taken in the order of a ``permutation`` (m,)."""
    prior = permute_variables(prior, permutation)
    return table.take_columns(permutation), reordered(dag, permutation), prior


@compiled()
def _in_given_order(graph: Graph, permutation: Array) -> Graph:
    """Undo the ``permutation``, and list the hidden causes by their first variables."""
    graph = reordered(graph, positions(permutation))
    assert graph.loadings is not None
    return graph._replace(loadings=graph.loadings[:, jnp.lexsort(graph.loadings[::-1] == 0)])


@compiled("scope")
def _conclude(
    scope: Scope, dag: Graph, rival: Graph, best: Best, permutation: Array
) -> tuple[Array, Graph, Comparison]:
    """Return whether a whole model is in play, the graph to report, and their comparison."""
    dag, rival = with_no_hidden_cause(dag, scope.hidden), _in_given_order(rival, permutation)
    chosen, other = select(best.is_taken, (rival, dag), (dag, rival))
    return best.is_resampled[1:].any(), chosen, Comparison(best.choice, other.effects)


def _refuse_derivative(*_: object) -> NoReturn:
    raise ValueError("A fit with hidden causes or feedback has no derivative. Leave those out.")
