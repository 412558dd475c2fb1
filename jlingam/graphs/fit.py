"""The graphs that estimators return."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.categories import Categories
from jlingam.base.checks import check_probability
from jlingam.base.labels import Names, Variable, check_unique, index_of, labels_of, listed, square
from jlingam.base.result import Result, static
from jlingam.base.status import Status, is_traced, report, status_if
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.effects import path_sums
from jlingam.graphs.mechanisms import (
    LevelEffect,
    Mechanisms,
    check_paths,
    level_effects,
)
from jlingam.graphs.orders import topological_order, with_their_past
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
    """What all kinds of fit share: weighted directed edges without a cycle."""

    adjacency: Array
    order: Array
    status: Array
    names: Names = static(default=None)

    # The fields that a bootstrap does not keep of its resamples.
    _DETAILS: ClassVar[tuple[str, ...]] = (
        "unpruned",
        "ica",
        "adapted",
        "missing",
        "required",
        "mechanisms",
    )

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
        j, i = self.index(cause), self.index(effect)
        if categories := getattr(self, "categories", None):
            check_paths(self.adjacency, categories, self.labels, j, i)
        return path_sums(self.adjacency)[..., i, j]

    def edges(self) -> list[Edge]:
        """List the directed edges in causal order."""
        places, effects = edge_positions(self), np.asarray(self._effects)
        return [Edge(self._variable(j), self._variable(i), effects[i, j].item()) for i, j in places]

    def level_effects(self, level: float = 0.95) -> list[LevelEffect]:
        """List the effects of and on categories and counts, with limits at this confidence level.

        A level is compared with its baseline. An effect on a category is an odds ratio, and on a
        count a rate ratio. The limits take the graph as given.
        """
        check_probability("level", level)
        edges, variables = edge_positions(self), list(map(self._variable, range(len(self.order))))
        categories = getattr(self, "categories", None)
        return [
            effect
            for group, own in self._populations().items()
            for effect in level_effects(own, categories, edges, variables, level, group)
        ]

    def _populations(self) -> dict[str | None, Mechanisms]:
        """Give any `Mechanisms` by their group."""
        return {None: own} if (own := getattr(self, "mechanisms", None)) else {}

    @property
    def _category_columns(self) -> list[int]:
        return own.columns if (own := getattr(self, "categories", None)) else []

    @property
    def _unsigned(self) -> np.ndarray:
        """(m, c), the pairs whose strength is a size, since one has three levels or more."""
        shape, own = self._effects.shape, getattr(self, "mechanisms", None)
        has_many = np.bincount(own.owners) > 1 if own else np.zeros(1, bool)
        return np.broadcast_to(has_many[:, None] | has_many[None], shape)

    @property
    def _anonymous(self) -> Self:
        """It has no mechanisms either, so it is like the fit of a resample."""
        blanks: dict[str, Any] = {"mechanisms": None} if hasattr(self, "mechanisms") else {}
        return dataclasses.replace(self, names=None, **blanks)

    @property
    def _effects(self) -> Array:
        """(m, c), one strength for each edge. Causes beyond the first m are earlier values."""
        return self.adjacency

    @property
    def _strengths(self) -> Array:
        """As `_effects`; but with groups, each one's own (groups, m, c)."""
        return self._effects

    @property
    def _causes(self) -> tuple[str, ...]:
        """The labels of those c causes."""
        return self.labels

    def _lending_labels(self, other: AnyGraph) -> AnyGraph:
        """Give an anonymous fit of the same kind all the labels of this one."""
        labels = [field.name for field in dataclasses.fields(self) if field.metadata.get("static")]
        return dataclasses.replace(other, **{name: getattr(self, name) for name in labels})

    def _variable(self, index: int) -> Variable:
        return self._label(index) if self.names or index >= len(self.order) else index

    def _index_at_any_lag(self, variable: Variable) -> int:
        return self.index(variable)

    def _label(self, index: int) -> str:
        """Invert `index`."""
        lag, j = divmod(index, self.order.shape[-1])
        return self.labels[j] + f"[t-{lag}]" * (lag > 0)

    @property
    def _nonlinear(self) -> np.ndarray:
        """(m, c), the edges that the fit marks as far from linear."""
        marks = getattr(getattr(self, "adapted", None), "nonlinear", None)
        return (np.asarray(self._effects) != 0) & (marks is not None and np.asarray(marks))


class Fit(Graph):
    """A weighted DAG.

    Attributes:
        adjacency: (m, m); ``[i, j]`` is the direct effect of j on i, in the data's units: the
            change in its mean, even if it is a count or has two levels. If either has more
            levels, it is the size of the one among `level_effects` that accounts for most
            variance, as a difference in the mean or in a level's probability.
        order: (m,), the variables with causes first.
        status: 0 on success; see `Status`.
        names: the columns' names, if the data had any.
        unpruned: (m, m), the effect of every earlier variable on each one before pruning.
            ``None`` when ``adjacency`` is itself unpruned.
        ica: the ICA that the strengths came from, with row i the disturbance of variable i.
            ``None`` when they came from regression.
        adapted: what `discover` allowed for, with an array for each thing; see ``help`` of its
            type. ``None`` for the plain linear model.
        missing: (m,), how many cells of each column were missing; ``None`` unless any could be.
        required: (2, m, m), the edges and the paths that a prior required, which pruning keeps.
        categories: the levels of any columns that are categories.
        mechanisms: with categories or counts, the equations that `level_effects` reads.
    """

    unpruned: Array | None = None
    ica: ICA | None = None
    adapted: Adaptation | None = None
    missing: Array | None = None
    required: Array | None = None
    categories: Categories | None = None
    mechanisms: Mechanisms | None = None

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


def essentials(fit: Graph) -> Graph:
    """Drop the details of a resample's fit."""
    blanks: dict[str, Any] = {name: None for name in fit._DETAILS if hasattr(fit, name)}
    return dataclasses.replace(fit, **blanks)


def finished(fit: AnyGraph, names: Names, method: str) -> AnyGraph:
    """Give a computed graph its names, and report a bad status outside a transform."""
    report(fit.status, method)
    return dataclasses.replace(fit, names=names)


def also_for_a_pair(method: Callable[..., Any]) -> Callable[..., tuple[Array, Array]]:
    """Let a ``method`` that gives limits (m, m) for a result's ``fit`` take a pair first."""

    @functools.wraps(method)
    def limits(result: Any, *arguments: Any, **options: Any) -> tuple[Array, Array]:
        if len(arguments) < 2:
            return method(result, *arguments, **options)
        j, i = map(result.fit.index, arguments[:2])
        if max(j, i) >= result.fit.order.shape[-1]:
            raise ValueError(
                f"{method.__name__} is about one step. For an earlier cause, use the result's "
                "lagged or lagged_interval, or an analysis's effect."
            )
        lower, upper = method(result, *arguments[2:], **options)
        return lower[..., i, j], upper[..., i, j]

    return limits


def edge_positions(graph: Graph) -> list[tuple[int, int]]:
    """List the (effect, cause) positions of the edges, sorted by cause in causal order."""
    graph._require_single()
    if int(graph.status) >= Status.SINGULAR:
        raise ValueError(f"This fit failed ({Status(int(graph.status)).name}), so it has no edges.")
    order, matrix = np.asarray(graph.order), np.asarray(graph._effects)
    sources = np.asarray(with_their_past(order, matrix.shape[1]))
    causes, effects = np.nonzero(matrix[np.ix_(order, sources)].T)
    return list(zip(order[effects].tolist(), sources[causes].tolist(), strict=True))


def refuse_categories(fit: Graph, method: str) -> None:
    """Refuse a fit with categories, for a ``method`` that needs linear equations."""
    if columns := fit._category_columns:
        raise ValueError(
            f"{method} needs linear equations, so it takes no category, such as "
            f"{listed([fit.labels[j] for j in columns])}. Use fit.level_effects for direct "
            "effects, and intervene to simulate total ones."
        )


def is_unpruned(graph: Graph) -> bool:
    """Tell whether an estimator left an edge between every pair, with no attempt to choose."""
    m = len(graph.order)
    complete = np.count_nonzero(graph.adjacency) == m * (m - 1) // 2
    return isinstance(graph, Fit) and graph.unpruned is None and bool(complete)
