"""From a checked table to its graph: the search, the adaptation and the strengths."""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array

from jlingam.adapt.choosing import score_with_default_noise, with_noise_model
from jlingam.adapt.last_step import final_graph
from jlingam.adapt.passes import search_and_adapt
from jlingam.adapt.preprocessing import needed_preprocessing, table_kept_by_fit
from jlingam.data.known import as_if_read_known
from jlingam.data.rows import has_rows_to_adapt
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.graph import Graph, reordered
from jlingam.graphs.orders import positions, repeat_for_lags
from jlingam.graphs.prior import Prior
from jlingam.graphs.prior_matching import permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.staging import staged, unless_zero
from jlingam.runtime.steps import at_once
from jlingam.runtime.watching import run_watched
from jlingam.scores.interface import Noise
from jlingam.scores.penalties import penalties_for_repeated_rows
from jlingam.search.order_search import initial_order, search_orders
from jlingam.search.parents import estimate_within_prior
from jlingam.search.strengths import regression_strengths
from jlingam.stats.scaling import canonical_column_order

# A plain table's search takes as long as a dense method does on this many times fewer columns.
_SPARSE_SAVING = 4


class FirstFit(NamedTuple):
    """The choices that are frozen at the whole table's fit, so all resamples use one estimator."""

    permutation: Array  # (m,) the permutation that puts the columns in canonical order
    adapted: Adaptation | None
    n: Array | int  # which sets the penalties and the bandwidths
    rows: Array | int


def best_graph(
    table: Table,
    prior: Prior | None,
    key: Array,
    user_noise: Noise | None,
    adapt: bool,
    first: FirstFit | None,
    method: str,
) -> Graph:
    """Return the cheapest graph that a local search over causal orders finds.

    This just runs `_fit`. The rest adds a progress line, one compiled program under a transform,
    and a derivative that holds the edges fixed.

    A ``user_noise`` replaces the estimated one. A resample is given the ``first`` fit, and does not
    ``adapt`` again. The ``method`` names the work in a progress line.
    """
    if first:
        table = dataclasses.replace(table, n=first.n, rows=first.rows)
    # Concrete data go step by step, so that a table compiles only what it turns out to need.
    r, c = table.values.shape
    work = r, c // _SPARSE_SAVING if table.is_plain and not table.levels else c
    by_steps = functools.partial(run_watched, method, work, functools.partial(_fit, adapt))
    search = functools.partial(staged, by_steps, at_once(_fit_traced, adapt))
    return solved(search, _refit_strengths, table, prior, key, user_noise, first)


def state_for_resamples(table: Table, graph: Graph) -> FirstFit:
    """Return the choices behind a ``table``'s ``graph`` that its resamples must not make again."""
    return FirstFit(_canonical_order(table), unless_zero(graph.adapted), table.n, table.rows)


def _refit_strengths(graph: Graph, table: Table, *_: object) -> Graph:
    """Return the graph refitted by least squares with its edges fixed, for derivatives."""
    return regression_strengths(graph, table_kept_by_fit(table, graph.adapted))


def _fit(
    adapt: bool,
    table: Table,
    prior: Prior | None,
    key: Array,
    user_noise: Noise | None,
    first: FirstFit | None,
) -> Graph:
    """Search with the columns in canonical order, so that the caller's order cannot matter."""
    table, prior, permutation, adapted = _in_canonical_order(table, prior, first)
    r, c = table.values.shape
    has_rows = has_rows_to_adapt(r, c, table.variables)
    if adapt and first is None and has_rows and not table.is_screen:
        estimate = functools.partial(search_and_adapt, table, key, user_noise)
    else:
        estimate = functools.partial(_search_once, table, adapted, key, user_noise)
    graph = _in_given_order(estimate_within_prior(prior, estimate), permutation)
    return graph if adapt else graph._replace(adapted=None)


def _fit_traced(
    adapt: bool,
    table: Table,
    prior: Prior | None,
    key: Array,
    user_noise: Noise | None,
    first: FirstFit | None,
) -> Graph:
    """As `_fit`, for a table that was read under a transform. A sweep comes to know its values."""
    table = as_if_read_known(table, pad=user_noise is None)  # which is recorded for this length
    return _fit(adapt, table, prior, key, user_noise, first)


def _search_once(
    table: Table,
    adapted: Adaptation | None,
    key: Array,
    user_noise: Noise | None,
    prior: Prior | None,
) -> Graph:
    """Return the graph of one search, which applies an adaptation and looks for no more flaws."""
    preprocessing = needed_preprocessing(table, adapted)
    default_score = score_with_default_noise(table, preprocessing, adapted)
    order = initial_order(with_noise_model(default_score, None, user_noise), prior)
    score = with_noise_model(default_score, adapted, user_noise)
    for_search = score
    if table.is_wide and not table.is_screen:
        penalties = penalties_for_repeated_rows(score.penalties, score.weights, score.n)
        for_search = dataclasses.replace(score, penalties=penalties)
    found, status = search_orders(for_search, prior, order, key, user_noise is not None)
    adapted = adapted or no_adaptation(*score.penalties.shape)
    return final_graph(table, preprocessing, adapted, score, prior, found, status)


@compiled()
def _canonical_order(table: Table) -> Array:
    return canonical_column_order(table.values[:, : table.variables], table.weights)


@compiled()
def _in_canonical_order(
    table: Table, prior: Prior | None, first: FirstFit | None
) -> tuple[Table, Prior | None, Array, Adaptation | None]:
    """Return the permuted table and prior, the permutation (m,), and any permuted adaptation."""
    permutation = first.permutation if first else _canonical_order(table)
    table = table.take_columns(repeat_for_lags(permutation, table.values.shape[1]))
    return (
        table,
        permute_variables(prior, permutation),
        permutation,
        permute_variables(first and first.adapted, permutation),
    )


@compiled()
def _in_given_order(graph: Graph, permutation: Array) -> Graph:
    return reordered(graph, positions(permutation))
