"""Random feedback loops."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_count, check_probability
from jlingam.graphs.dags import checked_graph
from jlingam.graphs.effects import is_stable
from jlingam.runtime.compiling import compiled
from jlingam.simulate.dags import uniform_weights


def add_loops(
    key: Array,
    dag: ArrayLike,
    count: int = 2,
    *,
    low: float = 0.3,
    high: float = 0.6,
    radius: float = 0.85,
) -> Array:
    """Add ``count`` edges to a weighted ``dag`` (m, m), each closing a cycle of 2 to 4 variables.

    Each has a random sign and a size from ``low`` to ``high``, and keeps the spectral radius under
    ``radius``. Fewer are added if no more can be.

    Example:
        >>> B = add_loops(jax.random.key(0), jnp.array([[0.0, 0.0], [0.8, 0.0]]), 1)
        >>> bool(0.3 <= abs(B[0, 1]) <= 0.6)
        True
    """
    check_count("count", count, 0)
    check_probability("radius", radius)
    return _add_loops(as_key(key), checked_graph(dag, None).adjacency, count, low, high, radius)


@compiled()
def _add_loops(key: Array, dag: Array, count: int, low: float, high: float, radius: float) -> Array:
    weight_key, order_key = jax.random.split(key)
    step = jnp.where(dag != 0, 1.0, 0.0)
    closes_cycle = (step + step @ step + step @ step @ step).T > 0
    weights = uniform_weights(weight_key, closes_cycle, low, high).ravel()
    places = jnp.argsort(jnp.where(closes_cycle, jax.random.uniform(order_key, dag.shape), 2), None)

    def offer(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        adjacency, added, offered = state
        place = places[offered]
        closed = adjacency.ravel().at[place].set(weights[place]).reshape(dag.shape)
        is_kept = is_stable(closed / radius)
        return jnp.where(is_kept, closed, adjacency), added + is_kept, offered + 1

    return lax.while_loop(
        lambda state: (state[1] < count) & (state[2] < closes_cycle.sum()),
        offer,
        (dag, jnp.int32(0), jnp.int32(0)),
    )[0]
