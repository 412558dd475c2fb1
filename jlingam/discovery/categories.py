"""The strengths and the equations of a graph with categories or counts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.adapt.choosing import allowing_for, score_of
from jlingam.adapt.passes import plain_score
from jlingam.adapt.reading import needed_reading, trimmed
from jlingam.base.categories import Kind
from jlingam.base.status import blank_if_invalid
from jlingam.data.kinds import in_terms, raw_terms
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.graph import Graph
from jlingam.graphs.mechanisms import Mechanisms, undirected_edges
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.workarounds import diagonal
from jlingam.scores.categorical import Categorical
from jlingam.search.parents import with_edges
from jlingam.stats.scaling import square_root


def has_a_count(table: Table, graph: Graph) -> bool:
    """Tell whether some variable of a concrete table is likelier as a count, given its parents."""
    return Kind.COUNT in np.asarray(_settled_kinds(*lax.stop_gradient((table, graph))))


def with_level_strengths(table: Table, graph: Graph) -> Graph:
    """Estimate the strengths from the levels' dummies, since their numbers mean nothing."""
    kept, marks = trimmed(table, graph.adapted), (graph.effects, graph.unpruned)
    effects, unpruned = solved(_strengths, None, kept, marks, graph.status)
    return graph._replace(effects=effects, unpruned=unpruned)


def fit_mechanisms(table: Table, graph: Graph, prior: Prior | None) -> Mechanisms:
    """Return each variable's equation, level by level. They have no derivative."""
    table, graph = lax.stop_gradient((table, graph))
    kept, kinds = trimmed(table, graph.adapted), _settled_kinds(table, graph)
    return _mechanisms(kept, kinds, graph.effects, prior, graph.status)


def _settled_kinds(table: Table, graph: Graph) -> Array:
    """Decide on the counts as the search did."""
    assert table.levels
    if graph.adapted is None:
        return table.levels.kinds
    adapted = _straightened(graph.adapted, table.levels.kinds)
    score = allowing_for(plain_score(table, needed_reading(table, adapted)), adapted, None)
    return _by_score(score, graph.effects)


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
