"""The random models of the papers' experiments."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.simulate import noise
from jlingam.simulate.dags import balanced_weights, random_dag, uniform_weights
from jlingam.simulate.models import Model, model, shuffle


def shimizu2006(key: Array, m: int, *, density: float | Array = 1.0) -> Model:
    """Section 7.1 of Shimizu et al. (2006): power-law noise, shuffled.

    The paper gives no weights. Here they are `balanced_weights`, the noise's standard deviations
    run from 0.5 to 1.5, and the offsets are Gaussian with standard deviation 2.
    """
    dag_key, weight_key, scale_key, offset_key, order_key = jax.random.split(key, 5)
    dag = random_dag(dag_key, m, density=density)
    scale = jax.random.uniform(scale_key, (m,), minval=0.5, maxval=1.5)
    weights = balanced_weights(weight_key, dag, scale)
    offset = 2 * jax.random.normal(offset_key, (m,))
    return shuffle(
        order_key, model(weights, noise=noise.power_law, noise_scale=scale, offset=offset)
    )


def komatsu2010(b: float | Array) -> Model:
    """Equation 7 of Komatsu et al. (2010): ten edges of strength b, and Laplace noise."""
    edges = jnp.array(
        [
            [0, 0, 0, 0, 0, 0],
            [1, 0, 0, 0, 0, 0],
            [1, 0, 0, 0, 0, 0],
            [1, 1, 0, 0, 0, 0],
            [0, 1, 0, 1, 0, 0],
            [1, 1, 1, 0, 1, 0],
        ],
        dtype=float,
    )
    return model(b * edges, noise=noise.laplace, noise_scale=math.sqrt(2))


def shimizu2012(key: Array, m: int = 100) -> Model:
    """Section 3 of Shimizu (2012): an expected degree of 2 or 5, and three noise laws, shuffled."""
    check_count("m", m, 2, MOST_VARIABLES)
    degree_key, dag_key, weight_key, scale_key, offset_key, order_key = jax.random.split(key, 6)
    degree = jnp.minimum(jnp.where(jax.random.bernoulli(degree_key), 2, 5), m - 1)
    unshuffled = model(
        uniform_weights(weight_key, random_dag(dag_key, m, degree=degree), 0.5, 1.5),
        noise=noise.one_of(noise.lopsided_mixture, noise.symmetric_mixture, noise.laplace),
        noise_scale=jnp.sqrt(jax.random.uniform(scale_key, (m,), minval=1, maxval=3)),
        offset=2 * jax.random.normal(offset_key, (m,)),
    )
    return shuffle(order_key, unshuffled)


def liu2020(key: Array, edges: int, law: noise.Law, *, vertices: int = 7) -> Model:
    """Section 4.1 of Liu et al. (2020): a bow-free model with hidden causes, shuffled.

    The paper hides "some" parentless vertices of a DAG; here, all that have two or more children.
    A directed edge between two children of one hidden vertex is removed. The number of observed
    variables depends on the key, so this does not work under ``jit`` or ``vmap``.
    """
    dag_key, weight_key, order_key = jax.random.split(key, 3)
    dag = random_dag(dag_key, vertices, edges=edges)
    weights = np.asarray(uniform_weights(weight_key, dag, 0.6, 1.0))
    hidden = ~weights.any(axis=1) & (np.count_nonzero(weights, axis=0) >= 2)
    loadings = weights[~hidden][:, hidden]
    share_a_cause = np.abs(loadings) @ np.abs(loadings).T > 0
    effects = np.where(share_a_cause, 0, weights[~hidden][:, ~hidden])
    return shuffle(order_key, model(effects, noise=law, loadings=loadings))
