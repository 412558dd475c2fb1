"""Running `discover`'s search on a dataset: its prior, and what resamples keep."""

import dataclasses

import numpy as np
from jax import Array

from jlingam.adapt.best_graph import FirstFit, best_graph, state_for_resamples
from jlingam.adapt.choosing import checked_noise, most_parents
from jlingam.adapt.kinds import table_as_adapted
from jlingam.adapt.side_effects import with_edges_first
from jlingam.base.checks import as_key
from jlingam.base.labels import Names, labels_of, listed
from jlingam.base.status import Status, concrete_only, warn
from jlingam.data.dataset import Dataset
from jlingam.data.depth import find_depth, without_depth
from jlingam.data.table import Table
from jlingam.graphs.adaptation import no_adaptation
from jlingam.graphs.graph import Graph
from jlingam.graphs.prior import Prior, PriorLike
from jlingam.graphs.prior_matching import add_drivers, as_prior, required_masks
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import branch, namespace, unless_zero
from jlingam.scores.given import gaussian
from jlingam.scores.interface import Noise
from jlingam.stats.scaling import canonical_column_order

_DEPTH = (
    "All the counts of a row rise and fall together, as with the depth to which a cell was read. "
    "That factor was subtracted, and the effects are lines in what is left."
)


def prior_for(data: Dataset, knowledge: PriorLike | None) -> Prior | None:
    """Match a caller's ``prior=`` to the dataset's columns, lags and drivers."""
    table = data.table
    prior = as_prior(knowledge, data.names, table.variables, table.lags, data.left_out)
    return prior if table.drivers is None else add_drivers(prior, table.drivers, table.lags)


def search_graph(
    data: Dataset,
    method: str,
    prior: Prior | None,
    key: Array | None,
    adapt: bool,
    score: Noise | None = None,
) -> tuple[Dataset, Graph]:
    """Return the best graph, and the dataset as that graph reads it.

    Its possible counts are then decided, and it has no levels if all its columns are plain numbers.
    """
    name = (method, adapt, score is None, prior is None)
    first = data.recall(name)
    table = table_as_adapted(data.table, first.adapted) if first else data.table
    if first:
        depth = unless_zero(first.adapted and first.adapted.depth)
    else:
        depth = find_depth(table) if data.spec.finds_kinds and not data.spec.categories else None
    table, key = without_depth(table, depth), as_key(key)
    table = with_edges_first(table) if adapt else table
    graph = branch(
        depth is not None and namespace(depth).asarray(depth).any(),
        lambda: _graph_without_depth(table, depth, prior, key, first, method),
        lambda: best_graph(table, prior, key, checked_noise(score, table), adapt, first, method),
    )
    data.keep(name, lambda: state_for_resamples(table, graph))
    _check_graph(graph, table, data.names, method)
    if depth is not None:  # under a transform it may be zero, but a fit then keeps no notices
        data = dataclasses.replace(data, notices=(*data.notices, _DEPTH))
    return data.with_table(table_as_adapted(table, graph.adapted)), graph._replace(
        required=required_masks(prior)
    )


def _graph_without_depth(
    table: Table,
    depth: Array | None,
    prior: Prior | None,
    key: Array,
    first: FirstFit | None,
    method: str,
) -> Graph:
    """Return the graph of a ``table`` whose ``depth`` (m,) has been subtracted.

    The shape of its noise is that of counting, which says nothing of a direction, so the score is
    Gaussian. Subtracting a factor leaves squared correlations of about 1 / m^2, which are no edges.
    """
    m = table.variables
    adapted = dataclasses.replace(no_adaptation(m, m), depth=depth, price=as_float(np.array(m**-2)))
    first = first or FirstFit(
        canonical_column_order(table.values, table.weights), adapted, table.n, table.rows
    )
    return best_graph(table, prior, key, checked_noise(gaussian, table), True, first, method)


@concrete_only
def _check_graph(graph: Graph, table: Table, names: Names, method: str) -> None:
    """Refuse a score that failed, and name the variables that could have had more parents."""
    if graph.status.item() == Status.NOT_FINITE:
        raise ValueError(f"The score gave NaN or infinity, so {method} cannot compare graphs.")
    m, c = graph.effects.shape[-2:]
    most = most_parents(table)
    parents = (np.abs(np.asarray(graph.effects)) > 0).reshape(-1, m, c).any(axis=0).sum(axis=1)
    candidates = np.argsort(np.asarray(graph.order)) + c - m
    is_full = (parents >= most) & (parents < candidates)
    if full := [labels_of(names, m)[i] for i in np.flatnonzero(is_full)]:
        warn(
            f"With these rows a variable can have {most} parents, and that limit was reached by "
            f"{listed(full)}. Further parents are missed, and other edges may stand in for them."
        )
