"""A noise that is only partly believed, for comparing graphs that nearly tie."""

import math

import jax.numpy as jnp
from jax import Array

from jlingam.scores.interface import Equations, Noise


class Hedged(Noise):
    """A weighted mean of a ``noise``'s cost and a Gaussian's.

    An estimated density or curve gains or loses a few units by chance with any change of parents,
    which is as much as a weak arrow gains.
    """

    noise: Noise
    weight: Array

    def costs(self, responses: Array, fits: Equations) -> Array:
        variances = fits.residuals**2 @ fits.weights + 1e-30
        gaussian = fits.n * jnp.log(2 * math.pi * math.e * variances)
        return gaussian + self.weight * (self.noise.costs(responses, fits) - gaussian)

    def per_row(self, responses: Array, costs: Array, n: Array, variance: Array) -> Array:
        return self.noise.per_row(responses, costs, n, variance)
