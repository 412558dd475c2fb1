"""The strengths and the equations of a graph with categories or counts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.adapt.choosing import categorical_score, score_with_default_noise, with_noise_model
from jlingam.adapt.preprocessing import needed_preprocessing, table_kept_by_fit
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
from jlingam.stats.scaling import safe_sqrt


def has_a_count(table: Table, graph: Graph) -> bool:
    """Tell whether some variable of a concrete table is likelier as a count, given its parents."""
    return Kind.COUNT in np.asarray(_decide_kinds(*lax.stop_gradient((table, graph))))


def with_level_strengths(table: Table, graph: Graph) -> Graph:
    """Return the graph with strengths from the levels' terms, since their numbers mean nothing."""
    kept, marks = table_kept_by_fit(table, graph.adapted), (graph.effects, graph.unpruned)
    effects, unpruned = solved(_strengths, None, kept, marks, graph.status)
    return graph._replace(effects=effects, unpruned=unpruned)


def fit_mechanisms(table: Table, graph: Graph, prior: Prior | None) -> Mechanisms:
    """Return each variable's equation, level by level. They have no derivative."""
    table, graph = lax.stop_gradient((table, graph))
    kept, kinds = table_kept_by_fit(table, graph.adapted), _decide_kinds(table, graph)
    return _mechanisms(kept, kinds, graph, prior)


def _decide_kinds(table: Table, graph: Graph) -> Array:
    """Return each variable's `Kind` (m,), with the counts decided as the search did."""
    assert table.levels
    if graph.adapted is None:
        return table.levels.kinds
    adapted = _with_counts_untransformed(graph.adapted, table.levels.kinds)
    plain = score_with_default_noise(table, needed_preprocessing(table, adapted), adapted)
    return _kinds_by_score(with_noise_model(plain, adapted, None), graph)


@compiled()
def _with_counts_untransformed(adapted: Adaptation, kinds: Array) -> Adaptation:
    """A density can be set beside a count's probabilities only on the count's own scale."""
    curvature = jnp.where(kinds == Kind.NUMBER, adapted.curvature, 0)
    return dataclasses.replace(adapted, curvature=curvature)


@compiled()
def _kinds_by_score(score: Categorical, graph: Graph) -> Array:
    return score.decide_kinds(graph.edges)


@compiled()
def _strengths(table: Table, marks: tuple[Array, Array], status: Array) -> tuple[Array, Array]:
    """Return the strengths of two graphs, whose nonzero ``marks`` are their edges."""

    def of_population(population: Table, graphs: Array) -> Array:
        score = categorical_score(population)
        return lax.map(lambda edges: population.in_data_units(score.slopes(edges)[0]), graphs)

    graphs = jnp.stack(marks, axis=-3) != 0
    found = blank_if_invalid(with_edges(table.each(of_population, graphs), graphs), status)
    return found[..., 0, :, :], found[..., 1, :, :]


@compiled()
def _mechanisms(table: Table, kinds: Array, graph: Graph, prior: Prior | None) -> Mechanisms:
    assert table.levels
    levels, edges = dataclasses.replace(table.levels, kinds=kinds), graph.edges
    table = dataclasses.replace(table, levels=levels)
    # Only a prior, an experiment or a collider can direct an edge between categories.
    may_reverse = levels.is_category[:, None] & levels.is_category[None]
    if prior is not None:
        may_reverse &= ~(prior.before | prior.no_edge.T)
    if experiments := table.experiments:
        is_target = (experiments.stated & ~experiments.base).any(axis=0)
        may_reverse &= ~(is_target[:, None] | is_target[None])
    estimate, standard_error, means, constants = (
        blank_if_invalid(figures, graph.status)
        for figures in table.each(lambda population: _equations(population, edges))
    )
    return Mechanisms(
        kinds=kinds,
        owners=levels.blocks.owners,
        ends=levels.ends,
        undirected=undirected_edges(edges, may_reverse),
        estimate=estimate,
        standard_error=standard_error,
        means=means,
        constants=constants,
    )


def _equations(table: Table, edges: Array) -> tuple[Array, Array, Array, Array]:
    """Return the last four fields of one population's `Mechanisms`."""
    score, wide, levels = categorical_score(table), in_terms(table), table.levels
    assert levels
    blocks, discrete = score.blocks, jax.tree.map(lambda stack: stack[0], score.discrete)
    kinds = levels.kinds[blocks.owners]

    def fit_variable(task: tuple[Array, Array]) -> Array:
        """Return a generalised linear model's coefficients and their errors (2, w, d + 1)."""
        target, parents = task
        return lax.cond(
            levels.kinds[target] > Kind.NUMBER,
            lambda: jnp.stack(discrete.estimates(target, parents)),
            lambda: jnp.zeros((2, levels.widest, levels.terms + 1)),
        )

    # An effect on a count or a category is the log of a ratio, and one on a number a difference.
    models = lax.map(fit_variable, (jnp.arange(len(edges)), edges))
    ratios = models[blocks.owners, :, blocks.slots, :-1].swapaxes(0, 1) / wide.scale[None, None]
    slopes, variances = score.term_slopes(edges)
    differences = jax.vmap(wide.in_data_units)(jnp.stack([slopes, safe_sqrt(variances)]))
    estimate, error = jnp.where((kinds > Kind.NUMBER)[None, :, None], ratios, differences)
    is_present = diagonal(discrete.terms.gram) > 0.5
    has_equation = jnp.where(kinds == Kind.UNORDERED, is_present, blocks.slots == 0)[:, None]
    estimate = jnp.where(blocks.expanded(edges) & has_equation, estimate, 0)
    error = jnp.where(score.term_parents(edges) & has_equation, error, 0)

    # A column of two values is stored as 0 and 1, but its mean is in the caller's units.
    low, high = levels.ends[blocks.owners].T
    has_two_values = (kinds == Kind.UNORDERED) & (levels.widths == 1)[blocks.owners]
    cells = raw_terms(levels)
    cells = jnp.where(has_two_values[None], low[None] + cells * (high - low)[None], cells)
    seen = wide.gaps.seen if wide.gaps else jnp.ones_like(cells, bool)
    counted = jnp.where(seen, wide.row_weights[:, None], 0)
    means = jnp.average(cells - wide.values * wide.scale[None], 0, counted)
    return estimate, error, means, models[:, 0, :, -1]
