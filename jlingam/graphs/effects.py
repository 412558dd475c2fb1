"""Paths through a weighted DAG. ``adjacency[i, j]`` is the effect of j on i."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.labels import align_matrix
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.runtime.workarounds import small_matmul


def as_matrix(adjacency: ArrayLike, *, batch: bool = False) -> Array:
    """Accept a square matrix, or if ``batch`` a stack of them. A frame keeps its columns' order."""
    matrix = as_float(align_matrix(adjacency)[0])
    is_unwanted_batch = matrix.ndim > 2 and not batch
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or is_unwanted_batch:
        hint = " For a batch, use jax.vmap." if is_unwanted_batch else ""
        raise ValueError(f"adjacency must be a square matrix; its shape is {matrix.shape}.{hint}")
    return matrix


def path_sums(adjacency: ArrayLike) -> Array:
    """Return (I - B)^-1 - I, the total effects (..., m, m), with exact zeros off the paths."""
    return _path_sums(as_matrix(adjacency, batch=True))


def ancestors(adjacency: ArrayLike) -> Array:
    """Return the mask (..., m, m) that holds at [i, j] when a directed path leads from j to i."""
    return _ancestors(as_matrix(adjacency, batch=True))


@compiled()
def _path_sums(adjacency: Array) -> Array:
    """Sum B + B^2 + ... by doubling: S_2k = S_k + B^k S_k. No path has more than m - 1 edges."""

    def double_length(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = carry
        return total + small_matmul(power, total), small_matmul(power, power)

    doublings = max(adjacency.shape[-1] - 2, 0).bit_length()
    return lax.fori_loop(0, doublings, double_length, (adjacency, adjacency))[0]


@compiled()
def _ancestors(adjacency: Array) -> Array:
    def double_length(_: Array, reach: Array) -> Array:
        return jnp.minimum(reach + small_matmul(reach, reach), 1)

    edges = jnp.where(adjacency != 0, 1.0, 0.0)
    return lax.fori_loop(0, (edges.shape[-1] - 1).bit_length(), double_length, edges) > 0


def reachable(edges: np.ndarray) -> np.ndarray:
    """`ancestors` for NumPy masks (..., m, m), for the searches that run in Python."""
    while True:
        weights = edges.astype(np.float32)
        longer = edges | (weights @ weights > 0)
        if (longer == edges).all():
            return edges
        edges = longer
