"""Checking a caller's matrix for being a DAG, or for having only stable loops."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.labels import Names, align_matrix, check_unique
from jlingam.base.status import Status, concrete_only, status_if
from jlingam.graphs.effects import is_stable
from jlingam.graphs.orders import order_with_loops, topological_order
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float

FEEDBACK_ADVICE = "To allow stable loops, pass feedback=True."


class CheckedGraph(NamedTuple):
    """The first fields of a `Fit`."""

    adjacency: Array
    order: Array
    status: Array
    names: Names


def checked_graph(
    adjacency: ArrayLike, names: Sequence[str] | None, *, feedback: bool = False, advice: str = ""
) -> CheckedGraph:
    """Return a matrix with its order and names. A bad one is an error, or if traced a status.

    With ``feedback`` it may have stable loops. Without, ``advice`` ends the refusal of a cycle.
    """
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
    order, status = _order_and_status(matrix, bool(feedback))
    _refuse_bad_matrix(status, matrix, feedback, advice)
    return CheckedGraph(matrix, order, status, checked_names)


@compiled("feedback")
def _order_and_status(matrix: Array, feedback: bool) -> tuple[Array, Array]:
    if feedback:
        order, is_good = order_with_loops(matrix), is_stable(matrix) & ~jnp.diag(matrix).any()
    else:
        order, is_good = topological_order(matrix)
    return order, status_if(~(is_good & jnp.isfinite(matrix).all()), Status.SINGULAR)


@concrete_only
def _refuse_bad_matrix(status: Array, matrix: Array, feedback: bool, advice: str) -> None:
    if not status:
        return
    if not np.isfinite(matrix).all():
        raise ValueError("adjacency must be finite.")
    if np.diag(matrix).any():
        raise ValueError("adjacency must have a zero diagonal: no variable is a cycle by itself.")
    if not feedback:
        raise ValueError(f"adjacency's nonzero entries must form no cycle. {advice}".strip())
    radius = np.abs(np.linalg.eigvals(np.asarray(matrix))).max()
    raise ValueError(
        "adjacency must be stable, or its cycles reach no equilibrium: its spectral radius is "
        f"{radius:.3g}, and must be under 1."
    )
