"""Mixed graphs: directed edges, and multidirected edges that stand for hidden common causes."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Variable, index_of
from jlingam.graphs.effects import path_sums
from jlingam.graphs.fit import Graph, checked_dag
from jlingam.runtime.precision import full_precision

Members = tuple[int, ...]


class MixedFit(Graph):
    """A weighted DAG together with hidden common causes.

    Attributes:
        adjacency: (m, m); ``[i, j]`` is the direct effect of j on i, in the data's units.
        order: (m,), the variables with causes first.
        status: 0 on success; see `Status`.
        names: the columns' names, if the data had any.
        hidden: (k, m), a row for each hidden cause that marks the variables it affects. Empty rows
            pad it, so that fits of one size stack.
    """

    hidden: Array = dataclasses.field(kw_only=True)

    @classmethod
    def from_edges(
        cls,
        adjacency: ArrayLike,
        multidirected: Iterable[Iterable[Variable]],
        names: Sequence[str] | None = None,
    ) -> "MixedFit":
        """Make a mixed graph of your own, from a DAG's matrix and sets of names or indices."""
        matrix, order, status, checked_names = checked_dag(adjacency, names)
        m = len(matrix)
        edges = sorted(
            {tuple(sorted({index_of(v, checked_names, m) for v in edge})) for edge in multidirected}
        )
        if any(len(edge) < 2 for edge in edges):
            raise ValueError("A multidirected edge joins at least 2 different variables.")
        hidden = np.zeros((max(len(edges), min(m * (m - 1) // 2, 1024)), m), bool)
        for row, edge in enumerate(edges):
            hidden[row, list(edge)] = True
        return cls(matrix, order, status, checked_names, hidden=jax.device_put(hidden))

    @property
    @full_precision
    def bidirected(self) -> Array:
        """(m, m), the pairs that share a hidden cause: the bidirected subdivision."""
        marks = jnp.asarray(self.hidden, dtype=float)
        shared = marks.mT @ marks > 0
        return shared & ~jnp.broadcast_to(jnp.eye(shared.shape[-1], dtype=bool), shared.shape)

    @property
    def multidirected(self) -> tuple[Members, ...]:
        """The variables of each hidden cause, as sorted indices; pairs are included."""
        self._require_single()
        return members_of(np.asarray(self.hidden))

    def bows(self) -> list[tuple[int, int]]:
        """List the (cause, effect) edges whose ends also share a hidden cause."""
        self._require_single()
        both = (np.asarray(self.adjacency) != 0) & np.asarray(self.bidirected)
        return [(cause, effect) for cause, effect in np.argwhere(both.T).tolist()]


def members_of(hidden: np.ndarray) -> tuple[Members, ...]:
    """List the variables that each nonempty row of ``hidden`` (k, m) marks."""
    return tuple(tuple(np.flatnonzero(row).tolist()) for row in hidden if row.any())


def pairs_of(bidirected: ArrayLike) -> list[Members]:
    """List the pairs that a symmetric mask (m, m) marks."""
    return [tuple(pair) for pair in np.argwhere(np.triu(bidirected, k=1)).tolist()]


def maximal(sets: Iterable[Members]) -> list[Members]:
    """Drop each set that lies inside another."""
    distinct = set(sets)
    return sorted(a for a in distinct if not any(set(a) < set(b) for b in distinct))


def maximal_cliques(bidirected: ArrayLike, passes: Callable[[Members], bool]) -> list[Members]:
    """Grow the pairs of a graph (m, m) one vertex at a time, through cliques that pass a test.

    Returns every maximal set reached, so each edge lies in one.
    """
    joined = np.asarray(bidirected)
    found = level = pairs_of(joined)
    while level:
        larger = {
            tuple(sorted((*clique, vertex)))
            for clique in level
            for vertex in np.flatnonzero(joined[list(clique)].all(axis=0)).tolist()
        }
        level = list(filter(passes, sorted(larger)))
        found = found + level
    return maximal(found)


@full_precision
def canonical_model(adjacency: ArrayLike, hidden: Iterable[Variable]) -> tuple[Array, Array]:
    """Marginalise the ``hidden`` nodes of a weighted DAG (Hoyer et al. 2008).

    Returns:
        The direct effects (m, m) among the m observed nodes, and the effects (m, k) on them of the
        hidden noises that reach at least two of them. Proportional columns, which no data can tell
        apart, are merged into one with the same total variance.
    """
    matrix, _, _, names = checked_dag(adjacency, None)
    is_hidden = np.isin(np.arange(len(matrix)), [index_of(j, names, len(matrix)) for j in hidden])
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
    graph._require_single()
    parents = [np.flatnonzero(row).tolist() for row in np.asarray(graph.adjacency)]

    def paths_into(sink: int) -> list[Members]:
        return [
            (sink,),
            *((*path, sink) for parent in parents[sink] for path in paths_into(parent)),
        ]

    paths, seen = [paths_into(graph.index(sink)) for sink in sinks], set()
    for top in (*((vertex,) for vertex in range(len(parents))), *graph.multidirected):
        for trek in itertools.product(*([p for p in into if p[0] in top] for into in paths)):
            if trek not in seen:
                seen.add(trek)
                yield trek
