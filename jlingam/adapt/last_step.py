"""The last step of `discover`: from the order that a search has found to a graph."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jlingam.adapt.reading import Reading, has_few_values, without_strays
from jlingam.base.status import Status
from jlingam.data.table import Table
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.graph import Graph
from jlingam.graphs.prior import Prior
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import select
from jlingam.scores.interface import Score
from jlingam.search.order_search import State
from jlingam.search.parents import RIDGE, fit_in_order
from jlingam.search.selection import last_choice


def as_read(table: Table, reading: Reading | None, adapted: Adaptation) -> tuple[Table, Adaptation]:
    """Return the first arguments of `graph_of`: the rows that are kept, and how many are not."""
    if reading is None:
        return table, adapted
    kept, count = without_strays(table, reading)
    return kept, dataclasses.replace(adapted, rows_set_aside=count)


@compiled()
def graph_of(
    table: Table,
    adapted: Adaptation,
    score: Score,
    prior: Prior | None,
    found: State,
    status: Array,
) -> Graph:
    """Settle the parents for the order that was found, and fit them on the table's own scales."""
    # A table that failed explains whatever the search then did.
    status = select(
        table.status >= Status.SINGULAR, table.status, jnp.maximum(table.status, status)
    )
    table = dataclasses.replace(table, status=status)
    ridge = None if table.is_tall else RIDGE / table.n
    choice = last_choice(score, found, prior)
    graph = fit_in_order(table, table.compressed(), found.order, choice, prior, ridge)
    edges = (graph.effects != 0).reshape(-1, *found.effects.shape)[0]
    adapted = dataclasses.replace(adapted, nonlinear=edges & jnp.asarray(adapted.nonlinear))
    return graph._replace(
        adapted=adapted if score.noise.is_estimated else _without_own_noise(adapted)
    )


def _without_own_noise(adapted: Adaptation) -> Adaptation:
    """Drop from a record what only the default noise allows for, but keep `has_few_values`."""
    steps = jnp.maximum(adapted.steps, 2.0 * adapted.binary) * has_few_values(adapted)
    return dataclasses.replace(adapted, steps=steps, binary=jnp.zeros_like(adapted.binary))
