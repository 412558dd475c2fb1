"""Mixed graphs: directed edges, and multidirected edges that stand for hidden common causes."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Variable, index_of
from jlingam.graphs.dags import FEEDBACK_ADVICE, checked_graph
from jlingam.graphs.effects import path_sums
from jlingam.graphs.fit import Fit
from jlingam.graphs.graph import Graph
from jlingam.graphs.hidden import Members
from jlingam.runtime.precision import full_precision

_MOST_PADDING = 1024  # rows of ``hidden``


class MixedFit(Fit):
    """A `Fit` whose model allows hidden common causes, so that it always has ``hidden``."""

    @staticmethod
    def from_edges(
        adjacency: ArrayLike,
        multidirected: Iterable[Iterable[Variable]],
        names: Sequence[str] | None = None,
        *,
        feedback: bool = False,
    ) -> "MixedFit":
        """Make a mixed graph of your own, from a DAG's matrix and sets of names or indices.

        With ``feedback`` the matrix may have loops, if its spectral radius is under 1.
        """
        graph = checked_graph(adjacency, names, feedback=feedback, advice=FEEDBACK_ADVICE)
        m = len(graph.order)
        edges = sorted(
            {tuple(sorted({index_of(v, graph.names, m) for v in edge})) for edge in multidirected}
        )
        if any(len(edge) < 2 for edge in edges):
            raise ValueError("A multidirected edge joins at least 2 different variables.")
        hidden = np.zeros((max(len(edges), min(m * (m - 1) // 2, _MOST_PADDING)), m), bool)
        for row, edge in enumerate(edges):
            hidden[row, list(edge)] = True
        return MixedFit(
            graph.adjacency, graph.order, graph.status, graph.names, hidden=jax.device_put(hidden)
        )


def as_whole_model(dag: Fit, like: Graph) -> MixedFit:
    """Pad concrete fits with as many empty hidden causes and equivalent models as ``like`` has."""
    assert like.loadings is not None and like.equivalents is not None
    causes, equivalents = like.loadings.shape[1], len(like.equivalents)
    adjacency = np.asarray(dag.adjacency)
    loadings = np.zeros((*adjacency.shape[:-1], causes), adjacency.dtype)
    fields = {
        "hidden": loadings.swapaxes(-1, -2) != 0,
        "loadings": loadings,
        "equivalents": np.repeat(adjacency[..., None, :, :], equivalents, axis=-3),
    }
    return MixedFit(**vars(dag) | jax.device_put(fields))


@full_precision
def canonical_model(adjacency: ArrayLike, hidden: Iterable[Variable]) -> tuple[Array, Array]:
    """Marginalise the ``hidden`` nodes of a weighted DAG (Hoyer et al. 2008).

    Returns:
        The direct effects (m, m) among the m observed nodes, and the effects (m, k) on them of the
        hidden noises that reach at least two of them. Proportional columns, which no data can tell
        apart, are merged into one with the same total variance.
    """
    matrix, _, _, names = checked_graph(adjacency, None)
    is_hidden = np.isin(np.arange(len(matrix)), [index_of(j, names, len(matrix)) for j in hidden])
    # Sum the paths whose inner nodes are all hidden.
    through_hidden = matrix + path_sums(jnp.where(is_hidden[None, :], matrix, 0)) @ matrix
    effects = np.asarray(through_hidden)[~is_hidden]
    columns: list[np.ndarray] = []
    for column in effects[:, is_hidden].T:
        if np.count_nonzero(column) < 2:
            continue
        for k, kept in enumerate(columns):
            ratio = kept @ column / (kept @ kept)
            if np.allclose(column, ratio * kept, rtol=1e-5, atol=0):
                columns[k] = kept * np.hypot(1, ratio)
                break
        else:
            columns.append(column)
    loadings = np.reshape(columns, (len(columns), len(effects))).T
    return jnp.asarray(effects[:, ~is_hidden]), jnp.asarray(loadings, dtype=float)


def treks(graph: MixedFit, sinks: Sequence[Variable]) -> Iterator[tuple[Members, ...]]:
    """Yield the k-treks between k ``sinks`` (Liu et al. 2020, Definition 3).

    Each is a directed path into every sink, all from one vertex or from one multidirected edge.
    By their Theorem 1, the sinks' cumulant is zero in every model if and only if there is none.
    """
    if not isinstance(graph, MixedFit):
        raise ValueError("treks needs a MixedFit. Make one with MixedFit.from_edges.")
    if graph.loops:
        raise ValueError("treks needs a graph without loops, around which they would never end.")
    parents = [np.flatnonzero(row).tolist() for row in np.asarray(graph.adjacency)]

    def paths_into(sink: int) -> list[Members]:
        return [(sink,)] + [(*path, sink) for j in parents[sink] for path in paths_into(j)]

    paths = [paths_into(graph.index(sink)) for sink in sinks]
    seen = set()
    for sources in (*((vertex,) for vertex in range(len(parents))), *graph.multidirected):
        for trek in itertools.product(*([p for p in into if p[0] in sources] for into in paths)):
            if trek not in seen:
                seen.add(trek)
                yield trek
