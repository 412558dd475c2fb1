"""The graphs that estimators return."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Names, Variable, check_unique, index_of, labels_of, square
from jlingam.base.result import Result, Summary, static
from jlingam.base.status import Status, is_traced, report, status_if
from jlingam.graphs.adaptation import Adaptation, allowances
from jlingam.graphs.effects import path_sums
from jlingam.graphs.orders import topological_order
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.stats.contrasts import Contrast
from jlingam.stats.ica.fastica import ICA

AnyGraph = TypeVar("AnyGraph", bound="Graph")


class Edge(NamedTuple):
    """``cause -> effect``, by name where the data had names and by index otherwise."""

    cause: Variable
    effect: Variable
    strength: float


class Graph(Result):
    """What `Fit` and `MixedFit` share: weighted directed edges without a cycle."""

    adjacency: Array
    order: Array
    status: Array
    names: Names = static(default=None)

    @property
    def labels(self) -> tuple[str, ...]:
        """The variables' names, or x0, x1, ... if they have none."""
        return labels_of(self.names, self.order.shape[-1])

    def index(self, variable: Variable) -> int:
        """Return the position of a variable among the data's columns."""
        return index_of(variable, self.names, self.order.shape[-1])

    def precedes(self, first: Variable, second: Variable) -> Array:
        """Tell whether ``first`` comes before ``second`` in the causal order."""
        order = jnp.asarray(self.order)
        return (order == self.index(first)).argmax(-1) < (order == self.index(second)).argmax(-1)

    def direct_effect(self, cause: Variable, effect: Variable) -> Array:
        """Return the strength of the edge ``cause -> effect``."""
        return self.adjacency[..., self.index(effect), self.index(cause)]

    def total_effect(self, cause: Variable, effect: Variable) -> Array:
        """Sum the products of the strengths along every path from ``cause`` to ``effect``."""
        return path_sums(self.adjacency)[..., self.index(effect), self.index(cause)]

    def edges(self) -> list[Edge]:
        """List the directed edges in causal order."""
        places, adjacency = edge_positions(self), np.asarray(self.adjacency)
        return [
            Edge(self._variable(j), self._variable(i), adjacency[i, j].item()) for i, j in places
        ]

    def _variable(self, index: int) -> Variable:
        return self.names[index] if self.names else index

    def _summary(self) -> Summary:
        rows = edge_rows(self, self.adjacency)
        return Summary(
            [order_line(self)], ("cause -> effect", "strength"), rows, [] if rows else ["No edges."]
        )


class Fit(Graph):
    """A weighted DAG.

    Attributes:
        adjacency: (m, m); ``[i, j]`` is the direct effect of j on i, in the data's units.
        order: (m,), the variables with causes first.
        status: 0 on success; see `Status`.
        names: the columns' names, if the data had any.
        unpruned: (m, m), the effect of every earlier variable on each one before pruning.
            ``None`` when ``adjacency`` is itself unpruned.
        ica: the ICA that the strengths came from, with row i the disturbance of variable i.
            ``None`` when they came from regression.
        adapted: what `discover` allowed for, with an array for each thing; see ``help`` of its
            type. ``None`` for the plain linear model.
    """

    unpruned: Array | None = None
    ica: ICA | None = None
    adapted: Adaptation | None = None

    def _summary(self) -> Summary:
        summary = super()._summary()
        return summary._replace(below=[*summary.below, *allowances(self.adapted, self.labels)])

    @classmethod
    def from_adjacency(cls, adjacency: ArrayLike, names: Sequence[str] | None = None) -> "Fit":
        """Wrap a DAG of your own, so that the tests, effects and plots accept it.

        A frame is read by its labels, which become the names unless ``names`` are given.
        """
        matrix, order, status, checked_names = checked_dag(adjacency, names)
        return cls(matrix, order, status, checked_names)


def checked_dag(
    adjacency: ArrayLike, names: Sequence[str] | None
) -> tuple[Array, Array, Array, Names]:
    """Return the fields of a `Graph` for a caller's matrix, refusing one with a cycle."""
    adjacency, checked_names = square(adjacency, None if names is None else tuple(map(str, names)))
    matrix = as_float(adjacency)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"adjacency must be a square matrix; its shape is {matrix.shape}.")
    if checked_names is not None:
        check_unique(checked_names)
        if len(checked_names) != len(matrix):
            raise ValueError(f"There are {len(checked_names)} names for {len(matrix)} variables.")
    order, status = _order_and_status(matrix)
    if not is_traced(status) and status:
        raise ValueError("adjacency must be finite, and its nonzero entries must form no cycle.")
    return matrix, order, status, checked_names


@compiled()
def _order_and_status(matrix: Array) -> tuple[Array, Array]:
    order, acyclic = topological_order(matrix)
    return order, status_if(~(acyclic & jnp.isfinite(matrix).all()), Status.SINGULAR)


def with_contrast(fit: Fit, contrast: Contrast) -> Fit:
    """Swap the contrast that a fit's ICA names: for its snapshot, or back for the caller's own."""
    assert fit.ica is not None
    return dataclasses.replace(fit, ica=dataclasses.replace(fit.ica, contrast=contrast))


def finished(fit: AnyGraph, names: Names, method: str) -> AnyGraph:
    """Give a computed graph its names, and report a bad status outside a transform."""
    report(fit.status, method)
    return dataclasses.replace(fit, names=names)


def edge_positions(graph: Graph) -> list[tuple[int, int]]:
    """List the (effect, cause) positions of the edges, sorted by cause in causal order."""
    graph._require_single()
    if int(graph.status) >= Status.SINGULAR:
        raise ValueError(f"This fit failed ({Status(int(graph.status)).name}), so it has no edges.")
    order = np.asarray(graph.order)
    causes, effects = np.nonzero(np.asarray(graph.adjacency)[np.ix_(order, order)].T)
    return list(zip(order[effects].tolist(), order[causes].tolist(), strict=True))


def edge_rows(graph: Graph, *matrices: ArrayLike) -> list[tuple[object, ...]]:
    """Make a table row for each edge: ``cause -> effect``, then its entry in each matrix (m, m)."""
    labels, arrays = graph.labels, [np.asarray(matrix) for matrix in matrices]
    return [
        (f"{labels[j]} -> {labels[i]}", *(array[i, j].item() for array in arrays))
        for i, j in edge_positions(graph)
    ]


def is_unpruned(graph: Graph) -> bool:
    """Tell whether an estimator left an edge between every pair, with no attempt to choose."""
    m = len(graph.order)
    complete = np.count_nonzero(graph.adjacency) == m * (m - 1) // 2
    return isinstance(graph, Fit) and graph.unpruned is None and bool(complete)


def order_line(graph: Graph) -> str:
    """Write the causal order for a person."""
    labels = graph.labels
    return "Causal order: " + ", ".join(labels[i] for i in np.asarray(graph.order))
