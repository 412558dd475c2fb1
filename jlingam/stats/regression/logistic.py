"""Logistic regression on one predictor, for k outcomes at once."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.stats.scaling import unit_variance

_NEWTON_STEPS = 5


def logistic_loss(outcomes: Array, predictor: Array, weights: Array) -> Array:
    """Return the mean negative log likelihood (k,) of yes/no ``outcomes`` (k, r).

    Each is regressed on a constant and its row of ``predictor`` (k, r).
    """
    x = unit_variance(predictor, weights)
    y = jnp.where(outcomes, 1.0, 0.0)

    def newton_step(_: Array, logits: Array) -> Array:
        probability = jax.nn.sigmoid(logits)
        error = y - probability
        variance = probability * (1 - probability) + 1e-4
        # Centred by these variances, x is orthogonal to the constant, so each has its own step.
        centred = x - ((variance * x) @ weights / (variance @ weights))[:, None]
        intercept = error @ weights / (variance @ weights)
        slope = (error * centred) @ weights / ((variance * centred**2) @ weights + 1e-4)
        return logits + intercept[:, None] + slope[:, None] * centred

    logits = lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(x))
    return (jax.nn.softplus(logits) - y * logits) @ weights
