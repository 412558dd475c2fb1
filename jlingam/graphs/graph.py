"""What the core's estimators return: a weighted DAG, as arrays alone."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.orders import positions, repeat_for_lags
from jlingam.graphs.prior_matching import permute_variables
from jlingam.stats.contrasts import Contrast
from jlingam.stats.ica.fastica import ICA


class Graph(NamedTuple):
    """The arrays of a `Fit`, without its labels and with any lags side by side.

    Of c causes, the first m are the variables, the next m the same one step earlier, and so on.
    """

    effects: Array  # (m, c) in the data's units, with j -> i at [i, j]; with groups, (g, m, c)
    order: Array  # (m,) causes first
    status: Array
    unpruned: Array | None = None  # the effects of all that precedes each variable
    ica: ICA | None = None  # if the effects came from that, and not from regression
    adapted: Adaptation | None = None
    required: Array | None = None  # (2, m, m) the edges and the paths that pruning must keep
    loadings: Array | None = None  # (m, k) the effects of hidden causes
    equivalents: Array | None = None  # (q, m, m) the effects in models that fit as well

    @property
    def edges(self) -> Array:
        """(m, c), the effects that are not zero; with groups, in any of them."""
        return (self.effects != 0).reshape(-1, *self.effects.shape[-2:]).any(axis=0)


def reordered(graph: Graph, order: Array) -> Graph:
    """Return a graph without an ICA, with its variables taken in this ``order`` (m,)."""
    causes = repeat_for_lags(order, graph.effects.shape[-1])
    effects, unpruned, required, equivalents = jax.tree.map(
        lambda matrix: matrix[..., order, :][..., causes],
        (graph.effects, graph.unpruned, graph.required, graph.equivalents),
    )
    return graph._replace(
        effects=effects,
        order=positions(order)[graph.order],
        unpruned=unpruned,
        adapted=permute_variables(graph.adapted, order),
        required=required,
        loadings=None if graph.loadings is None else graph.loadings[order],
        equivalents=equivalents,
    )


def with_contrast(graph: Graph, contrast: Contrast) -> Graph:
    """Swap the contrast that a graph's ICA names: for its snapshot, or back for the caller's."""
    assert graph.ica is not None
    return graph._replace(ica=dataclasses.replace(graph.ica, contrast=contrast))
