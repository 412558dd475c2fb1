"""Hidden common causes, as multidirected edges: sets of the variables that each one affects."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.runtime.compiling import compiled

Members = tuple[int, ...]


@compiled()
def shared_causes(hidden: Array) -> Array:
    """Mark the pairs (..., m, m) that some row of ``hidden`` (..., k, m) has both of."""
    marks = jnp.asarray(hidden, dtype=float)
    shared = marks.mT @ marks > 0
    return shared & ~jnp.broadcast_to(jnp.eye(shared.shape[-1], dtype=bool), shared.shape)


def members_of(hidden: np.ndarray) -> tuple[Members, ...]:
    """List the variables that each nonempty row of ``hidden`` (k, m) marks."""
    return tuple(tuple(np.flatnonzero(row).tolist()) for row in hidden if row.any())


def pairs_of(bidirected: ArrayLike) -> list[Members]:
    """List the pairs that a symmetric mask (m, m) marks."""
    return [tuple(pair) for pair in np.argwhere(np.triu(bidirected, k=1)).tolist()]


def maximal(sets: Iterable[Members]) -> list[Members]:
    """Drop each set that lies inside another."""
    distinct = set(sets)
    return sorted(a for a in distinct if not any(set(a) < set(b) for b in distinct))


def maximal_cliques(bidirected: ArrayLike, passes: Callable[[Members], bool]) -> list[Members]:
    """Grow the pairs of a graph (m, m) one vertex at a time, through cliques that pass a test.

    Returns every maximal set reached, so each edge lies in one.
    """
    joined = np.asarray(bidirected)
    found = level = pairs_of(joined)
    while level:
        larger = {
            tuple(sorted((*clique, vertex)))
            for clique in level
            for vertex in np.flatnonzero(joined[list(clique)].all(axis=0)).tolist()
        }
        level = list(filter(passes, sorted(larger)))
        found = found + level
    return maximal(found)
