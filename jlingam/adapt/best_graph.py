"""From a checked table to its graph: what `discover` and its relatives share."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jlingam.adapt.categories import with_counts_that_pay
from jlingam.adapt.choosing import allowing_for, checked_noise, most_parents
from jlingam.adapt.last_step import as_read, graph_of
from jlingam.adapt.passes import plain_score, search_and_adapt
from jlingam.adapt.reading import needed_reading, trimmed
from jlingam.base.checks import as_key
from jlingam.base.labels import Names, labels_of, listed
from jlingam.base.status import Status, is_traced, warn
from jlingam.data.refitting import refittable
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Fit
from jlingam.graphs.orders import positions, with_their_past
from jlingam.graphs.prior import Prior, as_prior, rearranged, requirements, with_drivers
from jlingam.runtime.compiling import compiled, is_staging
from jlingam.runtime.implicit import solved
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.staging import unless_zero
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
    table: Table, method: str, key: Array | None, prior: Any, adapt: bool, score: object = None
) -> tuple[Table, Fit]:
    """Search, adapt and fit. The fit has no names, and its matrices are as in `fit_in_order`.

    The table comes back without its levels if they were counts that did not pay.
    """
    return with_counts_that_pay(table, lambda own: _graph(own, method, key, prior, adapt, score))


def _graph(
    table: Table, method: str, key: Array | None, prior: Any, adapt: bool, score: object
) -> Fit:
    lags = table.past.lags if table.past else 0
    known = as_prior(prior, table.names, table.variables, lags)
    known = known if table.drivers is None else with_drivers(known, table.drivers, lags)
    options = known, as_key(key), checked_noise(score, table)
    search, names, table = functools.partial(_search, method, adapt), table.names, table._anonymous

    def init(fit: Fit) -> Settled:
        return Settled(_canonical(table), unless_zero(fit.adapted), table.n, table.rows)

    def refit(whole: Settled) -> Fit:
        resample = dataclasses.replace(table, n=whole.n, rows=whole.rows)
        return solved(search, _restated, resample, *options, whole)

    fit = functools.partial(solved, search, _restated, table, *options, None)
    found = refittable((method, adapt, table.scale.shape, bool(table.levels)), fit, init, refit)
    if not is_traced(found):
        if found.status.item() == Status.NOT_FINITE:
            raise ValueError(f"The score gave NaN or infinity, so {method} cannot compare graphs.")
        _warn_of_full_families(found, table, names)
    return dataclasses.replace(found, required=requirements(options[0]))


def _warn_of_full_families(fit: Fit, table: Table, names: Names) -> None:
    """Name the variables that have as many parents as the score allows, and could have had more."""
    (m, c), most = fit.adjacency.shape[-2:], most_parents(table)
    parents = (np.abs(np.asarray(fit.adjacency)) > 0).reshape(-1, m, c).any(axis=0).sum(axis=1)
    is_full = (parents >= most) & (parents < np.argsort(np.asarray(fit.order)) + c - m)
    if full := [labels_of(names, m)[i] for i in np.flatnonzero(is_full)]:
        warn(
            f"With these rows a variable can have {most} parents, and that limit was reached by "
            f"{listed(full)}. Further parents are missed, and other edges may stand in for them."
        )


def _search(method: str, adapt: bool, table: Table, *others: Any) -> Fit:
    # Concrete data go step by step, so that a table compiles only what it turns out to need.
    if is_traced(table, others) or is_staging():
        fit = _fit_at_once((table, *others), adapt)
    else:
        fit = watched(method, table.values.shape, _fit, table, *others, adapt)
    return dataclasses.replace(fit, adapted=fit.adapted if adapt else None)


def _restated(fit: Fit, table: Table, *_: Any) -> Fit:
    return by_regression(fit, trimmed(table, fit.adapted))


def _fit(
    table: Table,
    prior: Prior | None,
    key: Array,
    given: Noise | None,
    whole: Settled | None,
    adapt: bool,
) -> Fit:
    (length, c), (places, settled) = table.values.shape, whole[:2] if whole else (None, None)
    table, places, prior, settled = _in_canonical_order(table, places, (prior, settled))

    def as_settled(prior: Prior | None) -> Fit:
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
def _fit_at_once(inputs: tuple[Any, ...], adapt: bool) -> Fit:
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
def _in_given_order(fit: Fit, places: Array) -> Fit:
    back = positions(places)
    causes = with_their_past(back, fit.adjacency.shape[-1])
    adjacency, unpruned = jax.tree.map(
        lambda a: a[..., back, :][..., causes], (fit.adjacency, fit.unpruned)
    )
    adapted = rearranged(fit.adapted, back)
    return Fit(adjacency, places[fit.order], fit.status, unpruned=unpruned, adapted=adapted)
