"""Logistic regression on one predictor, for stacks of rows (k, r)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.stats.scaling import unit_variance

_LOGISTIC_STEPS = 5


def logistic_loss(outcomes: Array, predictor: Array, shares: Array) -> Array:
    """Return the mean loss (k,) of the logistic regression of ``outcomes`` on ``predictor``."""
    u, ones = unit_variance(predictor, shares), jnp.where(outcomes, 1.0, 0.0)

    def newton(_: Array, logits: Array) -> Array:
        chance = jax.nn.sigmoid(logits)
        error, variance = ones - chance, chance * (1 - chance) + 1e-4
        centred = u - ((variance * u) @ shares / (variance @ shares))[:, None]
        slope = (error * centred) @ shares / ((variance * centred**2) @ shares + 1e-4)
        return logits + (error @ shares / (variance @ shares))[:, None] + slope[:, None] * centred

    logits = lax.fori_loop(0, _LOGISTIC_STEPS, newton, jnp.zeros_like(u))
    return (jax.nn.softplus(logits) - ones * logits) @ shares
