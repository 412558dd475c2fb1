"""Noise of any density, which a kernel estimates: the default."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jlingam.scores.interface import Equations, Noise
from jlingam.stats import tuning
from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.distributions.density import entropy, sharpened


class Kernel(Noise):
    """A residual costs 2n times its entropy."""

    is_estimated: ClassVar[bool] = True

    def costs(self, targets: Array, fits: Equations) -> Array:
        return 2 * fits.n * entropy(fits.residuals, fits.shares, fits.n)

    def negentropy(self, unit: Array, shares: Array) -> Array:
        return negentropy(unit, shares)

    def per_row(self, targets: Array, costs: Array, n: Array, variance: Array) -> Array:
        prior = tuning.ROWS_FOR_A_SHAPE * self._without_shape(targets, variance)
        return (costs + prior) / (n + tuning.ROWS_FOR_A_SHAPE)

    def scoring_steps(self, target: Array) -> Array | int:
        """Count the steps of Fisher's scoring that the last choice of parents takes."""
        return tuning.STEPS

    def working_response(self, fits: Equations) -> Array:
        """Return what such a step regresses (r,), for one equation."""
        return fits.fitted[0] + sharpened(fits.residuals[0], fits.shares, fits.n)

    def _without_shape(self, targets: Array, variance: Array) -> Array:
        return jnp.log(2 * math.pi * math.e * variance)
