"""How far an estimated graph is from the true one.

Each argument is a matrix (m, m) whose nonzero entries are edges, or has one as its ``adjacency``.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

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
    allowed, true = _edge_masks(precedence(jnp.asarray(getattr(order, "order", order))), truth)
    return (true & ~allowed).sum()


def _edge_masks(estimate: Any, truth: Any) -> tuple[Array, Array]:
    found, true = (jnp.asarray(getattr(g, "adjacency", g)) != 0 for g in (estimate, truth))
    if found.shape != true.shape or found.shape != (len(found), len(found)):
        raise ValueError(
            f"The graphs must be square and of one size, not {found.shape} and {true.shape}. "
            "For a batch, use jax.vmap."
        )
    return found, true
