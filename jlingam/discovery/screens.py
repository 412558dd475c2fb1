"""What each experiment of a screen did, and the strengths of its graph."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.base.status import blank_if_invalid
from jlingam.data.experiments import with_targets
from jlingam.data.table import Table
from jlingam.discovery.experiments import Disturbances
from jlingam.graphs.graph import Graph
from jlingam.runtime.compiling import compiled
from jlingam.runtime.implicit import solved
from jlingam.scores.screen import Screen
from jlingam.search.loops.model import allow_for_loops
from jlingam.search.parents import with_edges

_LARGEST_GAIN = 0.9  # of the loops through one variable


def estimate_screen(table: Table, graph: Graph) -> tuple[Graph, Disturbances]:
    """Return the graph with its undisturbed strengths, and what each experiment did."""
    assert table.experiments
    side_effects, by_experiments = _find_side_effects(*lax.stop_gradient((table, graph)))
    stated, held = table.experiments.stated, table.experiments.held
    targets = side_effects | stated
    found, shift, evidence = solved(_estimate, None, with_targets(table, targets), graph)
    is_reference = 2 * table.experiments.base.sum(axis=1) > table.variables
    disturbances = Disturbances(
        targets=targets,
        stated=stated,
        evidence=evidence,
        coupling=jnp.where(stated | held, 0.0, 1.0),
        shift=shift,
        spread=jnp.where(held, 0.0, 1.0),
        by_experiments=by_experiments,
        control=is_reference & ~stated.any(axis=1),
    )
    return graph._replace(effects=found, unpruned=found), disturbances


@compiled()
def _find_side_effects(table: Table, graph: Graph) -> tuple[Array, Array]:
    """Mark the further targets (g, m), and the edges (m, m) whose effect moved with its cause."""
    score = allow_for_loops(Screen.of(table, is_for_search=True), graph)
    assert score.one_sided is not None and table.experiments
    moved = score.regressions(jnp.arange(table.variables), graph.edges)[1].moved
    return moved.T | table.experiments.held, graph.edges & score.one_sided


@compiled()
def _estimate(table: Table, graph: Graph) -> tuple[Array, Array, Array]:
    """Return the strengths (m, m), and each target's shift and its evidence (g, m)."""
    assert table.experiments
    score, stated = allow_for_loops(Screen.of(table), graph), table.experiments.stated
    slopes = score.regressions(jnp.arange(table.variables), graph.edges)[0]
    if graph.equivalents is not None:
        slopes = _stable(slopes, graph.order)
    errors = jnp.where(stated, (score.terms.outcomes - slopes @ score.terms.predictors).T, 0)
    slopes = with_edges(slopes * score.spreads[:, None] / score.spreads[None], graph.edges)
    effects = blank_if_invalid(table.in_data_units(slopes), graph.status)
    return effects, errors * (score.spreads * table.scale)[None], score.sizes[:, None] * errors**2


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
