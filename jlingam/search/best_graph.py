"""From a checked table of any layout to its graph: what `discover` and its relatives share."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.base.checks import as_key
from jlingam.base.status import Status, is_traced, status_if, worst
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.fit import Fit
from jlingam.graphs.orders import with_their_past
from jlingam.graphs.prior import Prior, as_prior, rearranged
from jlingam.runtime.compiling import compiled, is_staging
from jlingam.runtime.implicit import solved
from jlingam.runtime.staging import unless_zero
from jlingam.runtime.watching import watched
from jlingam.search.order_search import State
from jlingam.search.parents import RIDGE, fit_in_order, honouring
from jlingam.search.passes import search_and_adapt, search_once
from jlingam.search.problem import Problem, problem_of
from jlingam.search.selection import likelihood_selector
from jlingam.search.strengths import by_regression
from jlingam.stats.scaling import canonical_columns


def best_graph(table: Table, method: str, key: Array | None, prior: Any, adapt: bool) -> Fit:
    """Search, adapt and fit. The result has no names, and its matrices are as in `fit_in_order`."""
    origin, known = table.origin, as_prior(prior, table.names, table.variables)
    # A bootstrap's resamples allow for what its whole table needed.
    settled = origin.notes.get(Adaptation) if origin and table.is_resample and adapt else None
    # They keep its prices and bandwidths too, or the multiscale bootstrap's regions would move.
    table = dataclasses.replace(table, n=table.rows) if table.is_resample else table
    key = origin.key if key is None and origin and table.is_resample else key
    revise = adapt and not settled

    def search(table: Table, known: Prior | None, *others: Any) -> Fit:
        # Concrete data go step by step, so that a table compiles only what it turns out to need.
        at_once = is_traced(table, known, others) or is_staging() or (known and known.fallback)
        arguments = table, known, *others, revise
        fit = watched(method, table.values.shape, _fit_at_once if at_once else _fit, *arguments)
        return dataclasses.replace(fit, adapted=fit.adapted if adapt else None)

    fit = solved(search, by_regression, table._anonymous, known, as_key(key), unless_zero(settled))
    if origin and adapt and table.takes_notes():
        origin.notes[Adaptation] = fit.adapted
    return fit


def _fit(
    table: Table, prior: Prior | None, key: Array, settled: Adaptation | None, revise: bool
) -> Fit:
    length, m = table.values.shape
    table, places, prior, settled = _in_canonical_order(table, (prior, settled))

    def estimate(prior: Prior | None) -> Fit:
        if revise and length > 2 * m:
            found, converged, adapted, *_ = search_and_adapt(table, prior, key)
            problem = problem_of(table, prior, unless_zero(adapted))
        else:
            problem = problem_of(table, prior, settled)
            found, converged = search_once(problem, key)
        return _graph(table, problem, found, converged)

    return _in_given_order(honouring(prior, estimate), places)


_fit_at_once = compiled("revise")(_fit)


@compiled()
def _in_canonical_order(table: Table, others: tuple[Any, ...]) -> tuple[Any, ...]:
    (r, c), m = table.values.shape, table.variables
    places = canonical_columns(table.values[:, :m], 1.0 * table.layout.real(r, table.rows))
    return table.taking(with_their_past(places, c)), places, *rearranged(others, places)


@compiled()
def _in_given_order(fit: Fit, places: Array) -> Fit:
    back = jnp.argsort(places)
    causes = with_their_past(back, fit.adjacency.shape[-1])
    adjacency, unpruned = jax.tree.map(
        lambda a: a[..., back, :][..., causes], (fit.adjacency, fit.unpruned)
    )
    adapted = rearranged(fit.adapted or no_adaptation(len(places)), back)
    return Fit(adjacency, places[fit.order], fit.status, unpruned=unpruned, adapted=adapted)


@compiled()
def _graph(table: Table, problem: Problem, found: State, converged: Array) -> Fit:
    """Settle the parents for the order that was found, and fit them on the table's own scales."""
    adapted, n = problem.adapted, problem.criterion.n
    if adapted and problem.weights is not None:
        adapted = dataclasses.replace(adapted, rows_set_aside=table.n - n)
        table = table.reweighted(problem.weights, n)
    rows, ridge = table.compressed(), None if table.is_tall else RIDGE / n
    selector = likelihood_selector(problem, found)
    fit = fit_in_order(table, rows, found.order, selector, problem.prior, ridge)
    status = worst(fit.status, status_if(~converged, Status.NOT_CONVERGED))
    return dataclasses.replace(fit, status=status, adapted=adapted)
