"""Checking a caller's matrix for being a DAG."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Names, align_matrix, check_unique
from jlingam.base.status import Status, concrete_only, status_if
from jlingam.graphs.orders import topological_order
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float


class Dag(NamedTuple):
    """The first fields of a `Fit`."""

    adjacency: Array
    order: Array
    status: Array
    names: Names


def checked_dag(adjacency: ArrayLike, names: Sequence[str] | None) -> Dag:
    """Return a matrix with its order and names. A cycle is an error, or if traced a status."""
    adjacency, checked_names = align_matrix(
        adjacency, None if names is None else tuple(map(str, names))
    )
    matrix = as_float(adjacency)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"adjacency must be a square matrix; its shape is {matrix.shape}.")
    if checked_names is not None:
        check_unique(checked_names)
        if len(checked_names) != len(matrix):
            raise ValueError(f"There are {len(checked_names)} names for {len(matrix)} variables.")
    order, status = _order_and_status(matrix)
    _refuse_cycles(status)
    return Dag(matrix, order, status, checked_names)


@compiled()
def _order_and_status(matrix: Array) -> tuple[Array, Array]:
    order, acyclic = topological_order(matrix)
    return order, status_if(~(acyclic & jnp.isfinite(matrix).all()), Status.SINGULAR)


@concrete_only
def _refuse_cycles(status: Array) -> None:
    if status:
        raise ValueError("adjacency must be finite, and its nonzero entries must form no cycle.")
