"""Paths through a weighted graph. ``adjacency[i, j]`` is the effect of j on i."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.labels import align_matrix
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float, full_precision
from jlingam.runtime.workarounds import diagonal, small_matmul

_MOST_DOUBLINGS = 26  # enough for any spectral radius under 0.9999


def as_matrix(adjacency: ArrayLike, *, batch: bool = False) -> Array:
    """Accept a square matrix, or if ``batch`` a stack of them. A frame keeps its columns' order."""
    matrix = as_float(align_matrix(adjacency)[0])
    is_unwanted_batch = matrix.ndim > 2 and not batch
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or is_unwanted_batch:
        hint = " For a batch, use jax.vmap." if is_unwanted_batch else ""
        raise ValueError(f"adjacency must be a square matrix; its shape is {matrix.shape}.{hint}")
    return matrix


def path_sums(adjacency: ArrayLike) -> Array:
    """Return (I - B)^-1 - I (..., m, m), the responses to a unit shock in each variable's noise.

    In a DAG these are the total effects; with loops, see `equilibrium_effects`. Entries off the
    paths are exactly zero. An unstable matrix, whose spectral radius is 1 or more, gives NaN.
    """
    return _path_sums(as_matrix(adjacency, batch=True))


def equilibrium_effects(adjacency: ArrayLike) -> Array:
    """Return the total effects (..., m, m): how far i settles when j is held one unit higher.

    That is T[i, j] / T[j, j] for T = (I - B)^-1, since holding j cuts the loops through it. In a
    DAG it equals `path_sums`.

    Example:
        >>> market = [[0, 0.4], [-0.8, 0]]  # price and quantity
        >>> round(float(equilibrium_effects(market)[1, 0]), 3)
        -0.8
    """
    return _equilibrium_effects(as_matrix(adjacency, batch=True))


def is_stable(adjacency: Array) -> Array:
    """Tell whether ``adjacency`` (..., m, m) is finite, and its spectral radius is under 1."""
    return jnp.isfinite(_path_sums(adjacency)).all(axis=(-2, -1))


def ancestors(adjacency: ArrayLike) -> Array:
    """Return the mask (..., m, m) that holds at [i, j] when a directed path leads from j to i."""
    return _ancestors(as_matrix(adjacency, batch=True))


@compiled()
def _path_sums(adjacency: Array) -> Array:
    return _sum_of_powers(adjacency)


@jax.custom_jvp
def _sum_of_powers(adjacency: Array) -> Array:
    """Sum B + B^2 + ... by doubling, S_2k = S_k + B^k S_k, until B^k is zero or underflows.

    Unlike an elimination, this keeps exact zeros and does not depend on the variables' units.
    """
    Carry = tuple[Array, Array, Array]

    def double_length(carry: Carry) -> Carry:
        total, power, doublings = carry
        return total + small_matmul(power, total), small_matmul(power, power), doublings + 1

    total, power, _ = lax.while_loop(
        lambda carry: (jnp.abs(carry[1]) > 0).any() & (carry[2] < _MOST_DOUBLINGS),
        double_length,
        (adjacency, adjacency, jnp.int32(0)),
    )
    return jnp.where((power == 0).all(axis=(-2, -1), keepdims=True), total, jnp.nan)


@_sum_of_powers.defjvp
@full_precision
def _sum_with_tangent(inputs: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    total = _sum_of_powers(*inputs)
    change = tangents[0] + small_matmul(total, tangents[0])
    return total, change + small_matmul(change, total)


@compiled()
def _equilibrium_effects(adjacency: Array) -> Array:
    sums = _sum_of_powers(adjacency)
    itself = jnp.broadcast_to(jnp.eye(sums.shape[-1], dtype=bool), sums.shape)
    return jnp.where(itself, 0 * sums, sums / (1 + diagonal(sums))[..., None, :])


@compiled()
def _ancestors(adjacency: Array) -> Array:
    def double_length(_: Array, reach: Array) -> Array:
        return jnp.minimum(reach + small_matmul(reach, reach), 1)

    edges = jnp.where(adjacency != 0, 1.0, 0.0)
    return lax.fori_loop(0, (edges.shape[-1] - 1).bit_length(), double_length, edges) > 0


def has_cycle(edges: np.ndarray) -> bool:
    """Tell whether a NumPy mask (m, m) has a cycle, by taking away parentless variables."""
    left, parents = np.ones(len(edges), bool), edges.sum(axis=1)
    while (roots := left & (parents == 0)).any():
        left, parents = left & ~roots, parents - edges[:, roots].sum(axis=1)
    return bool(left.any())


def reachable(edges: np.ndarray) -> np.ndarray:
    """`ancestors` for NumPy masks (..., m, m), for the searches that run in Python."""
    while True:
        weights = edges.astype(np.float32)
        longer = edges | (weights @ weights > 0)
        if (longer == edges).all():
            return edges
        edges = longer
