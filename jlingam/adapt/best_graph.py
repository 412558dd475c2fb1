"""From a checked table to its graph: the search, the adaptation and the strengths."""

import dataclasses
import functools
from typing import NamedTuple

import jax
from jax import Array

from jlingam.adapt.choosing import choose_noise, plain_score
from jlingam.adapt.last_step import final_graph
from jlingam.adapt.passes import search_and_adapt
from jlingam.adapt.preprocessing import needed_preprocessing, trim_outliers
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import positions, repeat_for_lags
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.staging import staged, unless_zero
from jlingam.runtime.watching import run_watched
from jlingam.scores.interface import Noise
from jlingam.search.order_search import first_order, search_orders
from jlingam.search.parents import apply_prior
from jlingam.search.strengths import regression_strengths
from jlingam.stats.scaling import canonical_column_order


class FirstFit(NamedTuple):
    """What resamples keep of the whole table's fit, or the multiscale regions would move."""

    places: Array  # (m,) the columns' canonical order
    adapted: Adaptation | None
    n: Array | int  # which sets the penalties and the bandwidths
    rows: Array | int


def best_graph(
    table: Table,
    prior: Prior | None,
    key: Array,
    noise: Noise | None,
    adapt: bool,
    first: FirstFit | None,
    method: str,
) -> Graph:
    """Return the graph of least cost, which is differentiable with its edges held fixed.

    A caller's ``noise`` replaces the estimated one. A resample is given the ``first`` fit, and does
    not ``adapt`` again. The ``method`` names the work in a progress line.
    """
    if first:
        table = dataclasses.replace(table, n=first.n, rows=first.rows)
    # Concrete data go step by step, so that a table compiles only what it turns out to need.
    by_steps = functools.partial(
        run_watched, method, table.values.shape, functools.partial(_fit, adapt)
    )
    search = functools.partial(staged, by_steps, lambda *inputs: _fit_at_once(adapt, inputs))
    return solved(search, _restate, table, prior, key, noise, first)


def state_for_resamples(table: Table, graph: Graph) -> FirstFit:
    """Return what the resamples of a ``table`` keep of its ``graph``."""
    return FirstFit(_canonical_order(table), unless_zero(graph.adapted), table.n, table.rows)


def _restate(graph: Graph, table: Table, *_: object) -> Graph:
    return regression_strengths(graph, trim_outliers(table, graph.adapted))


def _fit(
    adapt: bool,
    table: Table,
    prior: Prior | None,
    key: Array,
    noise: Noise | None,
    first: FirstFit | None,
) -> Graph:
    """Search with the columns in canonical order, so that the caller's order cannot matter."""
    r, c = table.values.shape
    table, prior, places, adapted = _in_canonical_order(table, prior, first)
    if adapt and first is None and r > 2 * c:
        estimate = functools.partial(search_and_adapt, table, key, noise)
    else:
        estimate = functools.partial(_search_once, table, adapted, key, noise)
    graph = _in_given_order(apply_prior(prior, estimate), places)
    return graph if adapt else graph._replace(adapted=None)


def _search_once(
    table: Table, adapted: Adaptation | None, key: Array, noise: Noise | None, prior: Prior | None
) -> Graph:
    """Return the graph of one search, which allows for what a record says and judges nothing."""
    preprocessing = needed_preprocessing(table, adapted)
    plain = plain_score(table, preprocessing, adapted)
    order = first_order(choose_noise(plain, None, noise), prior)
    score = choose_noise(plain, adapted, noise)
    found, status = search_orders(score, prior, order, key, noise is not None)
    adapted = adapted or no_adaptation(*score.shape)
    return final_graph(table, preprocessing, adapted, score, prior, found, status)


@compiled("adapt")
def _fit_at_once(adapt: bool, inputs: tuple[object, ...]) -> Graph:
    # In a batch each table would wait for the slowest, and take every remedy that any one needs.
    return one_by_one(functools.partial(_fit, adapt))(*inputs)


@compiled()
def _canonical_order(table: Table) -> Array:
    return canonical_column_order(table.values[:, : table.variables], table.weights)


@compiled()
def _in_canonical_order(
    table: Table, prior: Prior | None, first: FirstFit | None
) -> tuple[Table, Prior | None, Array, Adaptation | None]:
    """Return the table and the prior in that order, the order (m,), and any record in it."""
    places = first.places if first else _canonical_order(table)
    table = table.take_columns(repeat_for_lags(places, table.values.shape[1]))
    return (
        table,
        permute_variables(prior, places),
        places,
        permute_variables(first and first.adapted, places),
    )


@compiled()
def _in_given_order(graph: Graph, places: Array) -> Graph:
    back = positions(places)
    causes = repeat_for_lags(back, graph.effects.shape[-1])
    effects, unpruned = jax.tree.map(
        lambda matrix: matrix[..., back, :][..., causes], (graph.effects, graph.unpruned)
    )
    adapted = permute_variables(graph.adapted, back)
    return Graph(effects, places[graph.order], graph.status, unpruned=unpruned, adapted=adapted)
