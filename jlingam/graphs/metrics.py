"""How far an estimated graph is from the true one.

Each argument is a matrix (m, m) whose nonzero entries are edges, or has one as its ``adjacency``.
Two graphs that both have labels are compared by label.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names, arrangement, index_of, square
from jlingam.base.status import is_traced
from jlingam.graphs.groups import GroupsFit
from jlingam.graphs.orders import precedence


def structural_hamming_distance(estimate: Any, truth: Any) -> Array:
    """Count the pairs whose edge is missing, extra or reversed."""
    found, true = _edge_masks(estimate, truth)
    return jnp.triu((found != true) | (found != true).T).sum()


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
    if hasattr(graph, "adjacency") and not hasattr(graph, "columns"):
        edges = jnp.asarray(graph.adjacency) != 0
        shared = edges.any(axis=-3) if isinstance(graph, GroupsFit) else edges
        return shared, getattr(graph, "names", None)
    matrix, names = square(graph)
    return jnp.asarray(matrix) != 0, names


def _edge_masks(estimate: Any, truth: Any) -> tuple[Array, Array]:
    return _aligned(_edges(estimate), _edges(truth))


def _aligned(estimate: tuple[Array, Names], truth: tuple[Array, Names]) -> tuple[Array, Array]:
    (found, names), (true, true_names) = estimate, truth
    if found.shape != true.shape or found.shape != (len(found), len(found)):
        raise ValueError(
            f"The graphs must be square and of one size, not {found.shape} and {true.shape}. "
            "For a batch, use jax.vmap."
        )
    places = arrangement(true_names, names, "The other graph")
    return found, true if places is None else true[np.ix_(places, places)]
