"""Testing whether an edge has the same strength in all groups."""

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.choosing import score_of
from jlingam.adapt.reading import trimmed
from jlingam.base.status import blank_if_invalid
from jlingam.data.kinds import in_terms
from jlingam.data.table import Table
from jlingam.graphs.graph import Graph
from jlingam.graphs.groups import group_mean
from jlingam.graphs.orders import precedence, widened
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.scores.categorical import Categorical
from jlingam.scores.grouped import Grouped
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.regression.grouped import overdispersion


def compare_groups(table: Table, graph: Graph) -> tuple[Graph, Array]:
    """Return the graph with the groups' mean unpruned effects, and each edge's p-value (m, c)."""
    unpruned, p_value = solved(_compared, None, trimmed(table, graph.adapted), graph)
    return graph._replace(unpruned=unpruned), p_value


def _differences(table: Table, edges: Array, slopes: Array, absent: Array) -> Array:
    """Test each edge for one strength in all groups, by Cochran's Q with robust variances."""
    score = score_of(table)
    assert isinstance(score, Grouped)
    rows = score.members.n
    freedom = jnp.maximum(rows[:, None] - 1 - edges.sum(axis=1)[None], 1)[..., None]

    robust = table.each(lambda group: score_of(group).slopes(edges)[1])
    # In a small group the robust variance is often too small, so the plain one is its floor.
    fits = score.regressions(jnp.arange(len(edges)), edges)
    plain = fits.variances[..., None] / fits.pivots / freedom
    # In common units, but near the standardised ones, which any precision can square.
    units = table.in_data_units(jnp.ones_like(slopes))
    units /= units.max(axis=0, keepdims=True)
    has_freedom = rows[:, None, None] - 1.5 > edges.sum(axis=1)[None, :, None]
    weights = 1 / (jnp.maximum(jnp.nan_to_num(robust), plain) * units**2 + 1e-30)
    weights = jnp.where(has_freedom, weights, 1e-30)
    mean = jnp.average(slopes * units, axis=0, weights=weights, keepdims=True)
    squares = weights * (slopes * units - mean) ** 2
    spread = jnp.sum(freedom * jnp.log1p(squares / freedom), axis=0)  # from Student's t to z
    spread /= overdispersion(score.members.gram, rows, edges, absent)
    return chi_square_tail(jnp.where(edges, spread, 0), len(slopes) - 1)


def _differences_by_level(table: Table, edges: Array, absent: Array) -> Array:
    """Test each pair of terms, with Bonferroni's correction within an edge."""
    score = Categorical.of(table, score_of)
    slopes = table.each(lambda group: Categorical.of(group, score_of).term_slopes(edges)[0])
    used, others = score.term_parents(edges), score.term_parents(absent)
    logs = jnp.log(_differences(in_terms(table), used, slopes, others) + 1e-30)
    return jnp.minimum(jnp.exp(score.blocks.gathered(logs).min(axis=2)) * score.contrasts, 1)


@compiled()
def _compared(table: Table, graph: Graph) -> tuple[Array, Array]:
    assert table.groups and graph.unpruned is not None
    edges = graph.edges
    absent = widened(precedence(graph.order), edges.shape[1], True) & ~edges
    if table.levels:
        p_value = _differences_by_level(table, edges, absent)
    else:
        p_value = _differences(table, edges, table.in_standard_units(graph.effects), absent)
    unpruned = jnp.asarray(group_mean(graph.unpruned, table.groups.sizes))
    return unpruned, blank_if_invalid(p_value, graph.status)
