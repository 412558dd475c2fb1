"""Noise of any density, which a kernel estimates: the default."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jlingam.scores.interface import Noise
from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.distributions.density import entropy, sharpened

_SCORING_STEPS = 2
_ROWS_FOR_A_SHAPE = 30  # with so many rows, the shape of a density counts for half


class Kernel(Noise):
    """A residual costs 2n times its entropy."""

    is_estimated: ClassVar[bool] = True

    def costs(self, targets: Array, values: Array, fitted: Array, shares: Array, n: Array) -> Array:
        return 2 * n * entropy(values - fitted, shares, n)

    def negentropy(self, unit: Array, shares: Array) -> Array:
        return negentropy(unit, shares)

    def per_row(self, targets: Array, costs: Array, n: Array, variance: Array) -> Array:
        prior = _ROWS_FOR_A_SHAPE * self._without_shape(targets, variance)
        return (costs + prior) / (n + _ROWS_FOR_A_SHAPE)

    def scoring_steps(self, target: Array) -> Array | int:
        """Count the steps of Fisher's scoring that the last choice of parents takes."""
        return _SCORING_STEPS

    def pull(self, target: Array, residual: Array, fitted: Array, shares: Array, n: Array) -> Array:
        """Return what such a step regresses in place of the ``residual`` (r,)."""
        return sharpened(residual, shares, n)

    def _without_shape(self, targets: Array, variance: Array) -> Array:
        return jnp.log(2 * math.pi * math.e * variance)
