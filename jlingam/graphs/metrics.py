"""How far an estimated graph is from the true one.

Each argument is a matrix (m, m) whose nonzero entries are edges, or has one as its ``adjacency``.
Two graphs that both have labels are compared by label. A time series' lagged edges count if the
other graph has lags too: as a fit, or as a stack (1 + lags, m, m) that begins with the same step.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names, arrangement, index_of, square
from jlingam.base.status import is_traced, warn
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.orders import precedence
from jlingam.graphs.series import by_lag


def structural_hamming_distance(estimate: Any, truth: Any) -> Array:
    """Count the pairs whose edge is missing, extra or reversed."""
    found, true = _edge_masks(estimate, truth)
    differs = found != true
    return jnp.triu(differs[0] | differs[0].T).sum() + differs[1:].sum()


def precision(estimate: Any, truth: Any) -> Array:
    """Return the share of the estimated edges that are true; 0 if there are none."""
    found, true = _edge_masks(estimate, truth)
    return (found & true).sum() / jnp.maximum(found.sum(), 1)


def recall(estimate: Any, truth: Any) -> Array:
    """Return the share of the true edges that were found; 0 if there are none."""
    return precision(truth, estimate)


def f1_score(estimate: Any, truth: Any) -> Array:
    """Return the harmonic mean of `precision` and `recall`."""
    found, true = _edge_masks(estimate, truth)
    return 2 * (found & true).sum() / jnp.maximum(found.sum() + true.sum(), 1)


def order_violations(order: Any, truth: Any) -> Array:
    """Count the true edges that run against an order (m,), or against a fit's."""
    true, names = _edges(truth)
    if hasattr(order, "order"):
        listed, own = order.order, getattr(order, "names", None)
    elif isinstance(order, Array) or is_traced(order) or np.ndim(order) != 1:
        listed, own = order, names  # positions, as a fit's order is
    else:
        listed, own = [index_of(variable, names, len(true)) for variable in order], names
    if np.ndim(listed) != 1:
        raise ValueError("order must list the variables once. For a batch, use jax.vmap.")
    allowed, true = _aligned((precedence(jnp.asarray(listed)), own), (true, names))
    return (true & ~allowed).sum()


def _edges(graph: Any) -> tuple[Array, Names]:
    if isinstance(graph, Fit):
        edges = jnp.asarray(graph.adjacency) != 0
        return edges if graph.sizes is None else edges.any(axis=-3), graph.names
    if hasattr(graph, "adjacency") and not hasattr(graph, "columns"):  # a simulation's model
        return jnp.asarray(graph.adjacency) != 0, None
    matrix, names = square(graph)
    return jnp.asarray(matrix) != 0, names


def _edge_masks(estimate: Any, truth: Any) -> tuple[Array, Array]:
    """Return the edges (1 + lags, m, m) of both graphs, with the same variables and lags."""
    series = any(map(_has_lags, (estimate, truth)))
    (found, names), (true, true_names) = (_by_lag(graph, series) for graph in (estimate, truth))
    _aligned((found[0], None), (true[0], None))
    if min(len(found), len(true)) == 1:
        if any(
            is_traced(edges) or np.asarray(edges)[1:].any()
            for edges in (found, true)
            if len(edges) > 1
        ):
            warn(
                "The lagged edges are not counted, since the other graph has none. To count them, "
                "pass the fit of a series, or a stack (1 + lags, m, m)."
            )
        found, true = found[:1], true[:1]
    steps = max(len(found), len(true))
    found, true = (
        jnp.pad(e, ((0, steps - len(e)), (0, 0), (0, 0))) if len(e) < steps else e
        for e in (found, true)
    )
    places = arrangement(true_names, names, "The other graph")
    return found, true if places is None else true[:, places][:, :, places]


def _has_lags(graph: object) -> bool:
    return isinstance(graph, Fit) and graph.lags > 0


def _by_lag(graph: Any, beside_a_series: bool) -> tuple[Array, Names]:
    edges, names = _edges(graph)
    if _has_lags(graph) and edges.ndim == 2:
        return jnp.concatenate([edges[None], by_lag(mean_effects(graph))[1] != 0]), names
    is_stack = beside_a_series and edges.ndim == 3 and not hasattr(graph, "adjacency")
    return edges if is_stack else edges[None], names


def _aligned(estimate: tuple[Array, Names], truth: tuple[Array, Names]) -> tuple[Array, Array]:
    (found, names), (true, true_names) = estimate, truth
    if found.shape != true.shape or found.shape != (len(found), len(found)):
        raise ValueError(
            f"The graphs must be square and of one size, not {found.shape} and {true.shape}. "
            "For a batch, use jax.vmap."
        )
    places = arrangement(true_names, names, "The other graph")
    return found, true if places is None else true[np.ix_(places, places)]
