"""The benchmarks' data."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
from jax import Array

from jlingam import MixedFit, simulate

MIXED_NOISE = simulate.one_of(
    simulate.laplace,
    simulate.uniform,
    simulate.exponential,
    simulate.student_t(5),
    simulate.power_law,
    simulate.one_of(simulate.symmetric_mixture, simulate.lopsided_mixture),
)
HIDDEN_NOISE = simulate.one_of(
    simulate.laplace,
    simulate.uniform,
    simulate.exponential,
    simulate.gamma(2),
    simulate.lopsided_mixture,
)


def standardized(X: Any) -> Any:
    return (X - X.mean(axis=0, keepdims=True)) / X.std(axis=0, keepdims=True)


def shuffled(columns: Any) -> list[Any]:
    """Put a real table's ``columns`` in an order that tells nothing of their causes."""
    return list(np.random.default_rng(0).permutation(columns))


def listed_edges(path: Path, columns: Any) -> np.ndarray:
    """Read a file of causes and effects as a matrix (m, m) of the ``columns``."""
    listed = pandas.read_csv(path, dtype=str)
    counts = pandas.crosstab(listed.effect, listed.cause)
    return counts.reindex(index=columns, columns=columns, fill_value=0).to_numpy()


def dag_effects(keys: Any, m: int, low: float, high: float, **size: Any) -> Array:
    """Draw effects (m, m) of ``low`` to ``high`` in size, by the first two ``keys``."""
    return simulate.uniform_weights(keys[1], simulate.random_dag(keys[0], m, **size), low, high)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def dag_table(key: Array, m: int, n: int, kind: str = "sparse") -> tuple[Array, Array]:
    """Draw a standardised, shuffled table (n, m), and its true effects (m, m).

    ``kind`` is "sparse" (expected degree 3), "dense", "hubs", "one Gaussian", "independent" or
    "Shimizu 2012".
    """
    dag_key, weight_key, scale_key, data_key, order_key = jax.random.split(key, 5)
    density = {"dense": 0.8, "independent": 0.0, "hubs": 1 / (m - 1)}.get(kind, 3 / (m - 1))
    dag = simulate.random_dag(dag_key, m, density=density)
    if kind == "hubs":  # two variables affect most of the others
        dag |= simulate.random_dag(scale_key, m, density=0.8) & (jnp.arange(m) < 2)[None, :]
    laws = (
        [simulate.gaussian if i == m // 2 else MIXED_NOISE for i in range(m)]
        if kind == "one Gaussian"
        else MIXED_NOISE
    )
    scale = jax.random.uniform(jax.random.fold_in(scale_key, 1), (m,), minval=0.5, maxval=2)
    effects = simulate.uniform_weights(weight_key, dag, 0.3, 1.2)
    model = simulate.model(effects, noise=laws, noise_scale=scale)
    if kind == "Shimizu 2012":
        model = simulate.shimizu2012(dag_key, m)
    order = jax.random.permutation(order_key, m)
    X = simulate.sample(data_key, model, n)[:, order]
    return standardized(X), model.adjacency[order][:, order]


def komatsu_table(key: Array, n: int = 1000) -> Array:
    """Draw a table (n, 6) from equation 7 of Komatsu et al. (2010), with b = 0.5."""
    return simulate.sample(key, simulate.komatsu2010(0.5), n)


def confounded_model() -> simulate.Model:
    """Describe five variables with gamma noise, four edges, and a hidden cause of three."""
    effects = np.zeros((5, 5))
    effects[[1, 2, 4, 4], [0, 0, 2, 3]] = 0.8, -0.7, 0.9, 0.6
    loadings = jnp.array([[0], [0.8], [0.9], [-0.7], [0]])
    return simulate.model(effects, noise=simulate.gamma(2), loadings=loadings)


def confounded_table(key: Array, n: int) -> Array:
    """Draw a table (n, 5) from `confounded_model`."""
    return simulate.sample(key, confounded_model(), n)


def factor_table(key: Array) -> tuple[Array, Array]:
    """Draw a sparse table (4000, 8) in which one hidden cause affects all; and its effects."""
    keys = jax.random.split(key, 4)
    effects = dag_effects(keys, 8, 0.4, 1.0, degree=1.5)
    loadings = jax.random.uniform(keys[2], (8, 1), minval=0.7, maxval=2.5)
    model = simulate.model(effects, noise=HIDDEN_NOISE, loadings=loadings)
    return simulate.sample(keys[3], model, 4000), effects


def hidden_table(key: Array, m: int, n: int) -> tuple[Array, MixedFit]:
    """Draw a shuffled table (n, m) with expected degree 2 and four hidden causes, and its graph.

    Each cause has two or three children, of which no two are joined by an edge.
    """
    dag_key, weight_key, choice_key, loading_key, order_key, data_key = jax.random.split(key, 6)
    dag = np.asarray(simulate.random_dag(dag_key, m, degree=2))
    generator = np.random.default_rng(int(jax.random.bits(choice_key)))
    children = np.zeros((m, m), bool)
    for cause, size in enumerate(generator.integers(2, 4, 4)):
        while dag[np.ix_(*[chosen := generator.choice(m, size, replace=False)] * 2)].any():
            pass
        children[chosen, cause] = True
    model = simulate.model(
        simulate.uniform_weights(weight_key, dag, 0.5, 1.0),
        noise=HIDDEN_NOISE,
        loadings=simulate.uniform_weights(loading_key, children, 0.6, 1.0)[:, :4],
    )
    model = simulate.shuffle(order_key, model)
    return simulate.sample(data_key, model, n), model.graph()
