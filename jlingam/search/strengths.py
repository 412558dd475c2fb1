"""A fit's strengths as smooth functions of its table, with its order and edges held fixed.

The estimators take their derivatives from these refits; see `runtime.implicit`.
"""

import jax.numpy as jnp
from jax import Array

from jlingam.data.table import Table
from jlingam.graphs.graph import Graph
from jlingam.runtime.compiling import compiled
from jlingam.search.parents import RIDGE, pruned_effects, unpruned_effects
from jlingam.stats.ica.fastica import at_optimum


def regression_strengths(graph: Graph, table: Table, *_: object) -> Graph:
    """Return `ridge_strengths`, for an estimator that uses a ridge only if the table is wide."""
    return ridge_strengths(graph, table, None if table.is_tall else RIDGE)


@compiled()
def ridge_strengths(
    graph: Graph, table: Table, ridge: Array | float | None, prior: object = None
) -> Graph:
    """Return the graph refitted by least squares, with a ``ridge`` on X'X for unpruned effects."""
    penalty = None if ridge is None else ridge / table.n
    rows = table.compressed()
    effects = table.in_data_units(pruned_effects(rows, graph.edges))
    unpruned = table.in_data_units(unpruned_effects(rows, graph.order, penalty))
    return graph._replace(effects=effects, unpruned=jnp.where(graph.unpruned != 0, unpruned, 0))


@compiled()
def ica_strengths(graph: Graph, table: Table, start: object = None, prior: object = None) -> Graph:
    """Return the graph with its edges' strengths read again from ICA's unmixing matrix."""
    assert graph.ica is not None
    # In the data's units, so that the scales' own changes cancel.
    found = at_optimum(graph.ica, table.values * table.scale[None], table.weights)
    effects = -found.unmixing / jnp.diag(found.unmixing)[:, None]
    return graph._replace(effects=jnp.where(graph.effects != 0, effects, 0), ica=found)
