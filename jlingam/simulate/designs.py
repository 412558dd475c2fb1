"""The random models of the papers' experiments."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jlingam.simulate import noise
from jlingam.simulate.dags import balanced_weights, random_dag, uniform_weights
from jlingam.simulate.models import Model, model, shuffle


def shimizu2006(key: Array, m: int, *, density: float | Array = 1.0) -> Model:
    """Section 7.1 of Shimizu et al. (2006): power-law noise, shuffled.

    The paper gives no weights. Here they are `balanced_weights`, the noise's standard deviations
    run from 0.5 to 1.5, and the offsets are Gaussian with standard deviation 2.
    """
    dag_key, weight_key, scale_key, offset_key, order_key = jax.random.split(key, 5)
    scale = jax.random.uniform(scale_key, (m,), minval=0.5, maxval=1.5)
    weights = balanced_weights(weight_key, random_dag(dag_key, m, density=density), scale)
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
    degree_key, dag_key, weight_key, scale_key, offset_key, order_key = jax.random.split(key, 6)
    degree = jnp.minimum(jnp.where(jax.random.bernoulli(degree_key), 2, 5), m - 1)
    unshuffled = model(
        uniform_weights(weight_key, random_dag(dag_key, m, degree=degree), 0.5, 1.5),
        noise=noise.one_of(noise.lopsided_mixture, noise.symmetric_mixture, noise.laplace),
        noise_scale=jnp.sqrt(jax.random.uniform(scale_key, (m,), minval=1, maxval=3)),
        offset=2 * jax.random.normal(offset_key, (m,)),
    )
    return shuffle(order_key, unshuffled)
