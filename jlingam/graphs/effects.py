"""Paths through a weighted DAG. ``adjacency[i, j]`` is the effect of j on i."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.runtime.compiling import compiled
from jlingam.runtime.workarounds import small_matmul


@compiled()
def path_sums(adjacency: Array) -> Array:
    """Return (I - B)^-1 - I, the total effects (m, m), with exact zeros where no path leads."""

    def double_length(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, longest = carry
        return total + small_matmul(longest, total), small_matmul(longest, longest)

    doublings = max(len(adjacency) - 2, 0).bit_length()
    return lax.fori_loop(0, doublings, double_length, (adjacency, adjacency))[0]


@compiled()
def ancestors(adjacency: Array) -> Array:
    """Return the mask (m, m) that holds at [i, j] when a directed path leads from j to i."""

    def double_length(_: Array, reach: Array) -> Array:
        return jnp.minimum(reach + small_matmul(reach, reach), 1)

    edges = jnp.where(jnp.asarray(adjacency) != 0, 1.0, 0.0)
    return lax.fori_loop(0, (len(edges) - 1).bit_length(), double_length, edges) > 0


def reachable(edges: np.ndarray) -> np.ndarray:
    """`ancestors` for NumPy masks (..., m, m), for the searches that run in Python."""
    while True:
        weights = edges.astype(np.float32)
        longer = edges | (weights @ weights > 0)
        if (longer == edges).all():
            return edges
        edges = longer
