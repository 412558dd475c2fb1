"""What each experiment of a screen did, and the strengths of its graph."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import blank_if_invalid
from jlingam.data.experiments import with_targets
from jlingam.data.table import Table
from jlingam.discovery.experiments import Disturbances, Estimates
from jlingam.graphs.graph import Graph
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.runtime.workarounds import sum_by
from jlingam.scores.screen import Screen
from jlingam.search.loops.model import allow_for_loops
from jlingam.search.parents import with_edges
from jlingam.stats.distributions.normality import FEWEST_ROWS
from jlingam.stats.scaling import safe_sqrt

_LARGEST_GAIN = 0.9  # of the loops through one variable


def estimate_screen(table: Table, graph: Graph) -> tuple[Graph, Disturbances]:
    """Return the graph with its undisturbed strengths, and what each experiment did."""
    assert table.experiments
    side_effects, by_experiments = _find_side_effects(*lax.stop_gradient((table, graph)))
    stated = table.experiments.stated
    targets = side_effects | stated
    found = solved(_estimate, None, with_targets(table, targets), graph, stated)
    disturbances = Disturbances(
        targets=targets,
        stated=stated,
        evidence=found.evidence,
        coupling=found.coupling,
        shift=found.shift,
        spread=found.spread,
        by_experiments=by_experiments,
        control=table.experiments.is_reference & ~stated.any(axis=1),
    )
    return graph._replace(effects=found.effects, unpruned=found.unpruned), disturbances


@compiled()
def _find_side_effects(table: Table, graph: Graph) -> tuple[Array, Array]:
    """Mark the further targets (g, m), and the edges (m, m) whose effect moved with its cause."""
    score = allow_for_loops(Screen.of(table, is_for_search=True), graph)
    assert score.one_sided is not None and table.experiments
    moved = score.regressions(jnp.arange(table.variables), graph.edges)[1].moved
    return moved.T | table.experiments.held, graph.edges & score.one_sided


@compiled()
def _estimate(table: Table, graph: Graph, stated: Array) -> Estimates:
    """Fit the strengths, and measure each target. The ``stated`` (g, m) ones may have been cut."""
    assert table.experiments
    score, experiments = allow_for_loops(Screen.of(table), graph), table.experiments
    slopes, found = score.regressions(jnp.arange(table.variables), graph.edges)
    if graph.equivalents is not None:
        slopes = _stable(slopes, graph.order)
    effects = with_edges(slopes * score.spreads[:, None] / score.spreads[None], graph.edges)
    effects = blank_if_invalid(table.in_data_units(effects), graph.status)

    terms, sizes, is_target = score.terms, score.sizes[:, None], experiments.stated
    errors = jnp.where(is_target, (terms.outcomes - slopes @ terms.predictors).T, 0)
    source = experiments.source[: terms.within.shape[1]]
    if_cut, if_kept = (
        sum_by(rows.T**2, source, len(sizes)) / jnp.maximum(sizes - 1, 1)
        for rows in (terms.within, terms.within - score.transmission * slopes @ terms.within)
    )
    can_tell = sizes >= FEWEST_ROWS
    is_cut = experiments.held | stated & ~(can_tell & (if_kept < if_cut))
    spread = safe_sqrt(jnp.where(is_cut, if_cut, if_kept) / found.variance[None])
    return Estimates(
        effects=effects,
        unpruned=effects,
        status=graph.status,
        evidence=sizes * errors**2 / found.variance[None],
        coupling=jnp.where(is_cut, 0.0, 1.0),
        shift=errors * (score.spreads * table.scale)[None],
        spread=jnp.where(experiments.held, 0, jnp.where(is_target & can_tell, spread, 1)),
    )


def _stable(slopes: Array, order: Array) -> Array:
    """Weaken the ``slopes`` (m, m) that close a loop, so that it settles whatever is knocked out.

    Saturation keeps a real loop stable, though the lines through its knock-outs need not be.
    """
    m = len(order)

    def add_row(paths: Array, i: Array) -> tuple[Array, Array]:
        """``paths`` (m, m) is (I - |B|)^-1 of the rows so far."""
        gain = jnp.abs(slopes[i]) @ paths[:, i]
        factor = _LARGEST_GAIN / jnp.maximum(gain, _LARGEST_GAIN)
        row = jnp.where(paths[:, i] > 0, factor, 1) * slopes[i]
        return paths + jnp.outer(paths[:, i], jnp.abs(row) @ paths) / (1 - factor * gain), row

    return jnp.zeros((m, m)).at[order].set(lax.scan(add_row, jnp.eye(m), order)[1])
