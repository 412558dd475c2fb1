"""Random DAGs and their weights."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import align_matrix
from jlingam.base.status import concrete_only
from jlingam.graphs.orders import topological_order
from jlingam.runtime.precision import full_precision


def random_dag(
    key: Array,
    m: int,
    *,
    density: float | Array | None = None,
    degree: float | Array | None = None,
    edges: int | Array | None = None,
) -> Array:
    """Draw a strictly lower-triangular mask (m, m); with no option, the complete one.

    Args:
        key: seeds the draw.
        m: the number of variables.
        density: the chance of each possible edge.
        degree: the expected number of parents plus children of a variable.
        edges: the exact number of edges.
    """
    check_count("m", m, 2, MOST_VARIABLES)
    options = {
        "density": (density, 1),
        "degree": (degree, m - 1),
        "edges": (edges, m * (m - 1) // 2),
    }
    given = [(name, value, most) for name, (value, most) in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError("Give at most one of density, degree and edges.")
    name, value, most = given[0] if given else ("density", 1, 1)
    _check_range(name, value, most, m)
    # A pair that cannot be an edge draws more than any that can.
    draws = jnp.where(jnp.tri(m, k=-1, dtype=bool), jax.random.uniform(key, (m, m)), 2)
    if edges is not None:
        return jnp.argsort(jnp.argsort(draws.ravel())).reshape(m, m) < edges
    return draws < value / most


@concrete_only
def _check_range(name: str, value: float | Array, most: int, m: int) -> None:
    if not 0 <= value <= most:
        raise ValueError(f"{name} must lie between 0 and {most} for {m} variables, not {value}.")


def uniform_weights(key: Array, dag: ArrayLike, low: float = 0.5, high: float = 1.5) -> Array:
    """Give each edge of ``dag`` (m, m) a random sign and a size from ``low`` to ``high``.

    A mask (m, k) of the variables that each hidden cause affects gives `model` its ``loadings``.
    """
    size_key, sign_key = jax.random.split(key)
    edges = jnp.asarray(align_matrix(dag)[0]) != 0
    sizes = jax.random.uniform(size_key, edges.shape, minval=low, maxval=high)
    return jnp.where(edges, jax.random.rademacher(sign_key, edges.shape, float) * sizes, 0)


@full_precision
def balanced_weights(key: Array, dag: ArrayLike, noise_scale: Array) -> Array:
    """Draw Gaussian weights (m, m) that keep the variances from growing along the order.

    Each variable's weights are rescaled so that its parents together contribute a standard
    deviation from 0.5 to 1.5, given the noise's standard deviations ``noise_scale`` (m,).
    """
    weight_key, scale_key = jax.random.split(key)
    edges = jnp.asarray(align_matrix(dag)[0]) != 0
    weights = jnp.where(edges, jax.random.normal(weight_key, edges.shape), 0)
    targets = jax.random.uniform(scale_key, (len(edges),), minval=0.5, maxval=1.5)

    def rescale(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        weights, mixing = carry
        inherited = weights[i] @ mixing
        factor = jnp.where(edges[i].any(), targets[i] / jnp.linalg.norm(inherited), 0)
        return (weights.at[i].multiply(factor), mixing.at[i].add(factor * inherited)), None

    order = topological_order(edges)[0]
    (weights, _), _ = lax.scan(rescale, (weights, jnp.diag(noise_scale)), order)
    return weights
