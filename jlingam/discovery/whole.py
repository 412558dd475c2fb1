"""Running the search for hidden causes and loops on a dataset, and on its resamples."""

import functools
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.kinds import table_as_adapted
from jlingam.adapt.whole.best_model import Best, Scope, best_whole_model
from jlingam.adapt.whole.graph import whole_graph, with_no_hidden_cause
from jlingam.base.checks import as_key
from jlingam.data.dataset import Dataset
from jlingam.data.table import Table
from jlingam.discovery.search import search_graph
from jlingam.graphs.comparison import Choice, Comparison
from jlingam.graphs.graph import Graph, reordered
from jlingam.graphs.orders import positions
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.lanes import one_by_one, select
from jlingam.runtime.staging import branch, staged, unless_zero
from jlingam.runtime.watching import run_watched
from jlingam.scores.interface import Noise
from jlingam.stats.scaling import canonical_column_order

COMPARISON = "comparison"  # the name under which a bootstrap's first fit leaves it


class _FirstFit(NamedTuple):
    """What the whole table's search leaves for its resamples."""

    dag: Graph
    permutation: Array  # (m,) into the canonical order of the columns, which ``best`` has
    best: Best
    share: Array  # of the resamples that fit the whole model and not the DAG, in halves


def search_whole_graph(
    data: Dataset,
    scope: Scope,
    prior: Prior | None,
    key: Array | None,
    adapt: bool,
    score: Noise | None,
) -> tuple[Dataset, Graph]:
    """As `search_graph`, but the DAG gives way to a better model within the ``scope``.

    A resample keeps the table's choice between the two. If they were about as good, half of the
    resamples fit each, so that only what both have is supported, and the intervals cover both.
    """
    name = (scope, adapt, score is None, prior is None)
    search_dag = functools.partial(search_graph, data, "discover", prior, key, adapt, score)
    if first := data.recall(name):
        is_whole = first.share if data.draw is None else _draw_model(first.share, data.draw.seed)
        data = data.with_table(table_as_adapted(data.table, first.dag.adapted))
        if _is_plain(scope, first):
            return search_dag()
        refit = functools.partial(_refit, scope.feedback, data.table, prior, first, as_key(key))
        return data, branch(
            is_whole, refit, lambda: with_no_hidden_cause(search_dag()[1], scope.hidden)
        )

    data, dag = search_dag()
    by_steps = functools.partial(
        run_watched, "discover", data.table.values.shape, functools.partial(_fit, scope)
    )
    search = functools.partial(staged, by_steps, lambda *inputs: _fit_at_once(scope, inputs))
    inputs = data.table, dag, prior, as_key(key)
    first, graph, comparison = solved(search, _refuse_derivative, *inputs)
    data.keep(name, lambda: first)
    if scope.is_cautious:
        data.keep(COMPARISON, lambda: comparison)
    return data, dag if _is_plain(scope, first) else graph


def _is_plain(scope: Scope, first: _FirstFit) -> bool:
    """Tell whether hidden causes were not asked for, and are known to play no part."""
    return scope.is_cautious and unless_zero(first.share) is None


def _fit(
    scope: Scope, table: Table, dag: Graph, prior: Prior | None, key: Array
) -> tuple[_FirstFit, Graph, Comparison]:
    """Search with the columns in canonical order, so that the caller's order cannot matter."""
    permutation = canonical_column_order(table.values, table.weights)
    table, sorted_dag, prior = _permuted(table, dag, prior, permutation)
    best = best_whole_model(scope, table, sorted_dag, prior, key)
    rival = branch(
        best.is_rival,
        lambda: whole_graph(table, sorted_dag, best, prior, None, scope.feedback),
        lambda: with_no_hidden_cause(sorted_dag, scope.hidden),
    )
    share, graph, comparison = _conclude(scope, dag, rival, best, permutation)
    return _FirstFit(dag, permutation, best, share), graph, comparison


@compiled("scope")
def _fit_at_once(scope: Scope, inputs: tuple[object, ...]) -> tuple[_FirstFit, Graph, Comparison]:
    return one_by_one(functools.partial(_fit, scope))(*inputs)


def _refit(
    feedback: bool, table: Table, prior: Prior | None, first: _FirstFit, key: Array
) -> Graph:
    table, dag, prior = _permuted(table, first.dag, prior, first.permutation)
    graph = whole_graph(table, dag, first.best, prior, key, feedback)
    return _in_given_order(graph, first.permutation)


@compiled()
def _draw_model(share: Array, seed: Array) -> Array:
    return seed[0] % 2 < share


@compiled()
def _permuted(
    table: Table, dag: Graph, prior: Prior | None, permutation: Array
) -> tuple[Table, Graph, Prior | None]:
    prior = permute_variables(prior, permutation)
    return table.take_columns(permutation), reordered(dag, permutation), prior


@compiled()
def _in_given_order(graph: Graph, permutation: Array) -> Graph:
    return reordered(graph, positions(permutation))


@compiled("scope")
def _conclude(
    scope: Scope, dag: Graph, rival: Graph, best: Best, permutation: Array
) -> tuple[Array, Graph, Comparison]:
    """Return the `_FirstFit`'s share, the graph to report, and how it compares with the other."""
    dag, rival = with_no_hidden_cause(dag, scope.hidden), _in_given_order(rival, permutation)
    chosen, other = select(best.is_taken, (rival, dag), (dag, rival))
    share = jnp.where(best.is_taken, 2, scope.is_cautious & (best.choice == Choice.EITHER))
    return share.astype(jnp.uint32), chosen, Comparison(best.choice, other.effects)


def _refuse_derivative(*_: object) -> NoReturn:
    raise ValueError("A fit with hidden causes or feedback has no derivative. Leave those out.")
