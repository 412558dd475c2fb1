"""How far an estimated graph is from the true one.

Each argument is a matrix (m, m) whose nonzero entries are edges, or has one as its ``adjacency``.
Two graphs that both have labels are compared by label. A time series' lagged edges count if the
other graph has lags too: as a fit, or as a stack (1 + lags, m, m) that begins with the same step.
"""

from collections.abc import Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import rankdata

from jlingam.base.labels import Names, Variable, align_matrix, index_of, match_names
from jlingam.base.status import Status, concrete_only, warn
from jlingam.base.tables import Data
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.orders import precedence, same_loop
from jlingam.graphs.series import by_lag
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, unmasked
from jlingam.runtime.staging import may_be_nonzero, namespace


class _HasAdjacency(Protocol):
    @property
    def adjacency(self) -> Array: ...


GraphLike = _HasAdjacency | Data


def structural_hamming_distance(estimate: GraphLike, truth: GraphLike) -> Array:
    """Count the pairs whose edge is missing, extra or reversed; a pair with two counts once."""
    found, true = _edge_masks(estimate, truth)
    differs = found != true
    return jnp.triu(differs[0] | differs[0].T).sum() + differs[1:].sum()


def precision(estimate: GraphLike, truth: GraphLike) -> Array:
    """Return the fraction of the estimated edges that are true; 0 if there are none."""
    found, true = _edge_masks(estimate, truth)
    return (found & true).sum() / jnp.maximum(found.sum(), 1)


def recall(estimate: GraphLike, truth: GraphLike) -> Array:
    """Return the fraction of the true edges that were found; 0 if there are none."""
    return precision(truth, estimate)


def f1_score(estimate: GraphLike, truth: GraphLike) -> Array:
    """Return the harmonic mean of `precision` and `recall`."""
    found, true = _edge_masks(estimate, truth)
    return 2 * (found & true).sum() / jnp.maximum(found.sum() + true.sum(), 1)


def order_violations(order: Fit | Array | Sequence[Variable], truth: GraphLike) -> Array:
    """Count the true edges that run against an order (m,), or against a fit's.

    Those within a true loop are not counted, since no order could follow them all. A fit that
    failed has no order, so all the others count.
    """
    true, true_names = _edges(truth)
    names, has_failed = true_names, getattr(order, "status", 0) >= Status.SINGULAR
    if hasattr(order, "order"):
        order, names = order.order, getattr(order, "names", None)
    elif not isinstance(order, Array) and np.ndim(order) == 1:  # a JAX array holds positions
        order = [index_of(variable, names, len(true)) for variable in order]
    if np.ndim(order) != 1:
        raise ValueError("order must list the variables once. For a batch, use jax.vmap.")
    allowed = jnp.where(has_failed, False, precedence(jnp.asarray(order)))
    _check_shapes(allowed.shape, true.shape)
    true &= ~same_loop(true)
    return (_reorder(true, true_names, names) & ~allowed).sum()


def auroc(scores: Data, truth: GraphLike) -> Array:
    """Return the chance that a true edge outscores an absent one, with a tie counted as half.

    The ``scores`` (m, m) are as from `edge_scores`, and their diagonal is left out. Beside them, a
    time series has an edge if it has one at any lag; beside a stack (1 + lags, m, m), each lag
    counts apart. Under a transform, a graph with no edge or with every edge gives NaN.

    Example:
        >>> float(auroc([[0, 1, 2], [5, 0, 3], [3, 4, 0]], [[0, 0, 0], [1, 0, 0], [1, 0, 0]]))
        0.8125
    """
    values, is_true = _scored_pairs(scores, truth)
    _check_both_kinds(is_true)
    return _auroc(values, is_true)


def average_precision(scores: Data, truth: GraphLike) -> Array:
    """Return the area under the precision-recall curve, for the arguments of `auroc`.

    It is the mean, over the true edges, of the precision of the arrows that score at least as high.
    """
    return _average_precision(*_scored_pairs(scores, truth))


@compiled()
def _auroc(values: Array, is_true: Array) -> Array:
    mean_rank = jnp.mean(rankdata(values), where=is_true)
    return (mean_rank - (is_true.sum() + 1) / 2) / jnp.sum(~is_true)


@compiled()
def _average_precision(values: Array, is_true: Array) -> Array:
    at_least = rankdata(-values, "max")
    hits = jnp.cumsum(is_true[jnp.argsort(-values)])[at_least.astype(int) - 1]
    return jnp.mean(hits / at_least, where=is_true)


def _scored_pairs(scores: Data, truth: GraphLike) -> tuple[Array, Array]:
    """Return the arrows' places (pairs,) by their scores, and which are true."""
    matrix, names = align_matrix(scores, what="scores")
    xp = namespace(matrix)
    values = xp.asarray(unmasked(matrix), float)
    true, true_names = _edges_by_lag(truth, may_be_stack=True)
    _check_shapes(values.shape[values.ndim == 3 :], true.shape[1:])
    if values.ndim == 3 and len(true) == 1 < len(values):
        raise ValueError(
            "The scores are a stack, and the truth has no lags. For a batch, use jax.vmap."
        )
    true = _resize(true, len(values)) if values.ndim == 3 else true.any(axis=0, keepdims=True)
    true = _reorder(true, true_names, names)
    is_arrow = np.ones(true.shape, bool)
    np.fill_diagonal(is_arrow[0], False)
    values, is_true = values.reshape(true.shape)[is_arrow], true[is_arrow]
    _check_ranking(values, is_true)
    # Places keep apart the 64-bit scores that 32 bits would tie.
    places = xp.where(xp.isnan(values), xp.nan, xp.searchsorted(xp.sort(values), values))
    return as_float(places), is_true


@concrete_only
def _check_ranking(values: Array, is_true: Array) -> None:
    if np.isnan(values).any():
        raise ValueError("The scores have NaN off the diagonal, so they cannot be ranked.")
    if not np.any(is_true):
        raise ValueError("The truth has no edge, so there is nothing to rank first.")


@concrete_only
def _check_both_kinds(is_true: Array) -> None:
    if np.all(is_true):
        raise ValueError("The truth has every edge, so there is nothing to rank last.")


def _edge_masks(estimate: GraphLike, truth: GraphLike) -> tuple[Array, Array]:
    """Return the edges (1 + lags, m, m) of both graphs, with the same variables and lags."""
    has_series = any(isinstance(graph, Fit) and graph.lags for graph in (estimate, truth))
    found, names = _edges_by_lag(estimate, has_series)
    true, true_names = _edges_by_lag(truth, has_series)
    _check_shapes(found.shape[1:], true.shape[1:])
    steps = 1 if min(len(found), len(true)) == 1 else max(len(found), len(true))
    return _resize(found, steps), _reorder(_resize(true, steps), true_names, names)


def _resize(edges: Array, steps: int) -> Array:
    """Pad or cut ``edges`` (1 + lags, m, m) to so many ``steps``."""
    if len(edges) < steps:
        return jnp.pad(edges, ((0, steps - len(edges)), (0, 0), (0, 0)))
    if len(edges) > steps and may_be_nonzero(edges)[steps:].any():
        warn(
            "The lagged edges are not counted, since the other graph has none. To count them, "
            "pass the fit of a series, or a stack (1 + lags, m, m)."
        )
    return edges[:steps]


def _edges_by_lag(graph: GraphLike, may_be_stack: bool) -> tuple[Array, Names]:
    edges, names = _edges(graph)
    if isinstance(graph, Fit) and graph.lags and edges.ndim == 2:
        return jnp.concatenate([edges[None], by_lag(mean_effects(graph))[1] != 0]), names
    is_stack = may_be_stack and edges.ndim == 3 and not hasattr(graph, "adjacency")
    return edges if is_stack else edges[None], names


def _edges(graph: GraphLike) -> tuple[Array, Names]:
    """Return the edges (m, m) within a step, in any group, and the variables' names."""
    if isinstance(graph, Fit):
        edges = jnp.asarray(graph.adjacency) != 0
        return edges if graph.sizes is None else edges.any(axis=-3), graph.names
    if hasattr(graph, "adjacency") and not hasattr(graph, "columns"):  # a simulation's model
        return jnp.asarray(graph.adjacency) != 0, None
    matrix, names = align_matrix(graph)
    return jnp.asarray(matrix) != 0, names


def _check_shapes(first: tuple[int, ...], second: tuple[int, ...]) -> None:
    if first != second or len(first) != 2 or first[0] != first[1]:
        raise ValueError(
            f"The graphs must be square and of one size, not {first} and {second}. "
            "For a batch, use jax.vmap."
        )


def _reorder(edges: Array, names: Names, wanted: Names) -> Array:
    """Return ``edges`` (..., m, m) with the variables in the ``wanted`` order."""
    order = match_names(names, wanted, "The other graph")
    return edges if order is None else edges[..., order[:, None], order[None]]
