"""From a checked table to its graph: what `discover` and its relatives share."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jlingam.adapt.choosing import allowing_for
from jlingam.adapt.last_step import as_read, graph_of
from jlingam.adapt.passes import plain_score, search_and_adapt
from jlingam.adapt.reading import needed_reading, trimmed
from jlingam.base.status import is_traced
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import positions, with_their_past
from jlingam.graphs.prior import Prior, rearranged
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.staging import is_staging, unless_zero
from jlingam.runtime.watching import watched
from jlingam.scores.interface import Noise
from jlingam.search.order_search import first_order, search_orders
from jlingam.search.parents import honouring
from jlingam.search.strengths import by_regression
from jlingam.stats.scaling import canonical_columns


class Settled(NamedTuple):
    """What resamples keep of the whole table's fit, or the multiscale regions would move."""

    places: Array  # (m,) the columns' canonical order
    adapted: Adaptation | None
    n: Any  # which sets the prices and the bandwidths
    rows: Any


def best_graph(
    table: Table,
    prior: Prior | None,
    key: Array,
    noise: Noise | None,
    adapt: bool,
    whole: Settled | None,
    method: str,
) -> Graph:
    """Search, adapt and fit. A resample keeps what was settled on the ``whole`` table."""
    if whole:
        table = dataclasses.replace(table, n=whole.n, rows=whole.rows)
    search = functools.partial(_search, method, adapt)
    return solved(search, _restated, table, prior, key, noise, whole)


def state_for_resamples(table: Table, graph: Graph) -> Settled:
    """Return what the resamples of a ``table`` keep of its ``graph``."""
    return Settled(_canonical(table), unless_zero(graph.adapted), table.n, table.rows)


def _search(method: str, adapt: bool, table: Table, *others: Any) -> Graph:
    # Concrete data go step by step, so that a table compiles only what it turns out to need.
    if is_traced(table, others) or is_staging():
        graph = _fit_at_once((table, *others), adapt)
    else:
        graph = watched(method, table.values.shape, _fit, table, *others, adapt)
    return graph._replace(adapted=graph.adapted if adapt else None)


def _restated(graph: Graph, table: Table, *_: Any) -> Graph:
    return by_regression(graph, trimmed(table, graph.adapted))


def _fit(
    table: Table,
    prior: Prior | None,
    key: Array,
    given: Noise | None,
    whole: Settled | None,
    adapt: bool,
) -> Graph:
    (length, c), (places, settled) = table.values.shape, whole[:2] if whole else (None, None)
    table, places, prior, settled = _in_canonical_order(table, places, (prior, settled))

    def as_settled(prior: Prior | None) -> Graph:
        reading = needed_reading(table, settled)
        plain = plain_score(table, reading)
        order = first_order(allowing_for(plain, None, given), prior)
        score = allowing_for(plain, settled, given)
        found, status = search_orders(score, prior, order, key, given is not None)
        adapted = settled or no_adaptation(*score.shape)
        return graph_of(*as_read(table, reading, adapted), score, prior, found, status)

    adapting = functools.partial(search_and_adapt, table, key, given)
    can_adapt = adapt and whole is None and length > 2 * c
    return _in_given_order(honouring(prior, adapting if can_adapt else as_settled), places)


@compiled("adapt")
def _fit_at_once(inputs: tuple[Any, ...], adapt: bool) -> Graph:
    # In a batch each table would wait for the slowest, and take every remedy that any one needs.
    return one_by_one(functools.partial(_fit, adapt=adapt))(*inputs)


@compiled()
def _canonical(table: Table) -> Array:
    return canonical_columns(table.values[:, : table.variables], table.weights)


@compiled()
def _in_canonical_order(table: Table, places: Array | None, others: Any) -> tuple[Any, ...]:
    places = _canonical(table) if places is None else places
    columns = with_their_past(places, table.values.shape[1])
    return table.taking(columns), places, *rearranged(others, places)


@compiled()
def _in_given_order(graph: Graph, places: Array) -> Graph:
    back = positions(places)
    causes = with_their_past(back, graph.effects.shape[-1])
    adjacency, unpruned = jax.tree.map(
        lambda a: a[..., back, :][..., causes], (graph.effects, graph.unpruned)
    )
    adapted = rearranged(graph.adapted, back)
    return Graph(adjacency, places[graph.order], graph.status, unpruned=unpruned, adapted=adapted)
