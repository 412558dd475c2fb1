"""What the core's estimators return: a weighted DAG, as arrays alone."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jlingam.graphs.adaptation import Adaptation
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

    @property
    def edges(self) -> Array:
        """(m, c), the effects that are not zero; with groups, in any of them."""
        return (self.effects != 0).reshape(-1, *self.effects.shape[-2:]).any(axis=0)


def with_contrast(graph: Graph, contrast: Contrast) -> Graph:
    """Swap the contrast that a graph's ICA names: for its snapshot, or back for the caller's."""
    assert graph.ica is not None
    return graph._replace(ica=dataclasses.replace(graph.ica, contrast=contrast))
