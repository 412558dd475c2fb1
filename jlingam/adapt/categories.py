"""What `discover` and its relatives add for a table with categories or counts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.adapt.choosing import allowing_for, score_of
from jlingam.adapt.passes import plain_score
from jlingam.adapt.reading import needed_reading, trimmed
from jlingam.base.categories import Kind
from jlingam.base.status import blank_if_invalid, is_traced
from jlingam.data.kinds import in_terms, raw_terms
from jlingam.data.refitting import refittable
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.fit import Fit
from jlingam.graphs.mechanisms import Mechanisms, undirected_edges
from jlingam.graphs.prior import Prior, as_prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.precision import as_float
from jlingam.runtime.workarounds import diagonal
from jlingam.scores.categorical import Categorical
from jlingam.search.parents import with_edges
from jlingam.stats.scaling import square_root


def read_as(categorical: Any, adapt: bool, score: object) -> dict[str, Any]:
    """Turn an estimator's options into its door's. A caller's score is never replaced unasked."""
    stated = () if categorical is None else categorical
    return {"categorical": stated, "counts": adapt and score is None}


def with_counts_that_pay(table: Table, search: Callable[[Table], Fit]) -> tuple[Table, Fit]:
    """Search a table. One of numbers alone stays so, unless its graph shows a count among them."""
    if not table.levels or (table.categories and table.categories.are_stated):
        return table, search(table)
    numbers = dataclasses.replace(table, levels=None)
    no_edges = as_float(np.zeros((*table.scale.shape, table.variables)))

    def shows_a_count(fit: Fit) -> bool:
        return Kind.COUNT in np.asarray(_settled_kinds(*_held((table, fit))))

    def first() -> tuple[Table, Fit]:
        fit = search(numbers)
        # A count that was read as a number may have got its children for parents.
        may_pay = shows_a_count(fit) or shows_a_count(dataclasses.replace(fit, adjacency=no_edges))
        return (table, own) if may_pay and shows_a_count(own := search(table)) else (numbers, fit)

    def again(has_counts: bool) -> tuple[Table, Fit]:
        return (own := table if has_counts else numbers), search(own)

    return refittable("counts", first, lambda found: bool(found[0].levels), again)


def with_strengths(fit: Any, table: Table) -> Any:
    """Estimate the strengths from the terms of any levels, whose numbers mean nothing."""
    if not table.levels:
        return fit
    kept = trimmed(table, fit.adapted)
    marks = fit.adjacency, fit.unpruned
    adjacency, unpruned = solved(_strengths, None, kept._anonymous, marks, fit.status)
    return dataclasses.replace(fit, adjacency=adjacency, unpruned=unpruned)


def with_mechanisms(fit: Any, table: Table, prior: Any) -> Any:
    """Give a fit its table's categories; and unless it is a resample's, their equations."""
    details: dict[str, Any] = {"categories": table.categories}
    if table.levels and not table.drawn:
        known = as_prior(prior, table.names, table.variables, 0)
        table, found = _held((table._anonymous, fit))
        kept, kinds = trimmed(table, found.adapted), _settled_kinds(table, found)
        details["mechanisms"] = _mechanisms(kept, kinds, found.adjacency, known, found.status)
    return dataclasses.replace(fit, **details)


def _held(inputs: Any) -> Any:
    """Neither the choice of a model nor its report has a derivative."""
    return lax.stop_gradient(inputs) if is_traced(inputs) else inputs


def _settled_kinds(table: Table, fit: Any) -> Array:
    """Decide on the counts as the search did."""
    assert table.levels
    if fit.adapted is None:
        return table.levels.kinds
    adapted, table = _straightened(fit.adapted, table.levels.kinds), table._anonymous
    score = allowing_for(plain_score(table, needed_reading(table, adapted)), adapted, None)
    return _by_score(score, fit.adjacency)


@compiled()
def _straightened(adapted: Adaptation, kinds: Array) -> Adaptation:
    """A density can be set beside a count's probabilities only on the count's own scale."""
    return dataclasses.replace(adapted, curvature=adapted.curvature * (kinds == Kind.NUMBER))


@compiled()
def _by_score(score: Categorical, adjacency: Array) -> Array:
    return score.settled_kinds(_edges(adjacency))


def _edges(adjacency: Array) -> Array:
    return (adjacency != 0).reshape(-1, *adjacency.shape[-2:]).any(axis=0)


@compiled()
def _strengths(table: Table, marks: tuple[Array, Array], status: Array) -> tuple[Array, Array]:
    def of_population(own: Table, both: Array) -> Array:
        score = score_of(own)
        return lax.map(lambda parents: own.in_data_units(score.slopes(parents)[0]), both)

    both = jnp.stack(marks, axis=-3) != 0
    found = blank_if_invalid(with_edges(table.each(of_population, both), both), status)
    return found[..., 0, :, :], found[..., 1, :, :]


@compiled()
def _mechanisms(
    table: Table, kinds: Array, adjacency: Array, prior: Prior | None, status: Array
) -> Mechanisms:
    assert table.levels
    table = dataclasses.replace(
        table, levels=(levels := dataclasses.replace(table.levels, kinds=kinds))
    )
    edges = _edges(adjacency)
    is_open = levels.is_category[:, None] & levels.is_category[None]
    if prior is not None:
        is_open &= ~(prior.before | prior.no_edge.T)
    if tried := table.experiments:
        is_moved = (tried.stated & ~tried.base).any(axis=0)
        is_open &= ~(is_moved[:, None] | is_moved[None])
    figures = (blank_if_invalid(a, status) for a in table.each(lambda own: _equations(own, edges)))
    return Mechanisms(
        kinds, levels.blocks.owners, levels.ends, undirected_edges(edges, is_open), *figures
    )


def _equations(table: Table, edges: Array) -> tuple[Array, ...]:
    """Return the last four fields of one population's `Mechanisms`."""
    score, wide, levels = score_of(table), in_terms(table), table.levels
    assert levels and isinstance(score, Categorical)
    blocks, discrete = score.blocks, jax.tree.map(lambda stack: stack[0], score.discrete)
    slopes, variances = score.term_slopes(edges)

    def of_variable(task: tuple[Array, Array]) -> Array:
        return lax.cond(
            levels.kinds[task[0]] > Kind.NUMBER,
            lambda: jnp.stack(discrete.estimates(*task)),
            lambda: jnp.zeros((2, levels.widest, levels.terms + 1)),
        )

    found = lax.map(of_variable, (jnp.arange(len(edges)), edges))
    kinds, is_present = levels.kinds[blocks.owners], diagonal(discrete.terms.gram) > 0.5
    has_row = jnp.where(kinds == Kind.UNORDERED, is_present, blocks.slots == 0)
    is_estimated = score.term_parents(edges) & has_row[:, None]
    ratios = found[blocks.owners, :, blocks.slots, :-1].swapaxes(0, 1) / wide.scale[None, None]
    differences = jax.vmap(wide.in_data_units)(jnp.stack([slopes, square_root(variances)]))
    estimate, error = jnp.where((kinds > Kind.NUMBER)[None, :, None], ratios, differences)

    low, high = levels.ends[blocks.owners].T
    has_two, cells = (
        (kinds == Kind.UNORDERED) & (levels.widths == 1)[blocks.owners],
        raw_terms(levels),
    )
    cells = jnp.where(has_two[None], low[None] + cells * (high - low)[None], cells)
    counted = wide.shares[:, None] * (wide.gaps.seen if wide.gaps else jnp.ones_like(cells))
    means = jnp.average(cells - wide.values * wide.scale[None], 0, counted)
    estimate *= blocks.expanded(edges) & has_row[:, None]
    return estimate, jnp.where(is_estimated, error, 0), means, found[:, 0, :, -1]
