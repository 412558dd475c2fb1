"""Regressions on one predictor that are not straight lines, for stacks of rows (k, r)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.stats.scaling import unit_variance

_SCALE_STEPS = 3
_LOGISTIC_STEPS = 5
_WIDEST_RATIO = 3.0  # in logs, between a row's scale and the typical one


def bend_and_scale(residuals: Array, predictor: Array, shares: Array) -> tuple[Array, Array]:
    """Fit a mean and a log scale, each a line plus one smooth bend in ``predictor``.

    Freer curves would let a model in the wrong direction imitate a bounded cause. Returns the
    centred residuals over their scales (k, r), and the log scales (k, r).
    """
    line = unit_variance(predictor, shares)
    bend = jnp.sqrt(1 + line**2)
    bend -= (bend @ shares)[:, None] + ((bend * line) @ shares)[:, None] * line
    bend *= lax.rsqrt(bend**2 @ shares + 1e-4)[:, None]  # it vanishes if the predictor is binary

    def smoothed(values: Array) -> Array:
        along = [((values * curve) @ shares)[:, None] * curve for curve in (line, bend)]
        return along[0] + along[1]

    left = residuals - smoothed(residuals)

    def improve(_: Array, log_scale: Array) -> Array:
        """One scoring step for a Laplace scale, which heavy tails do not upset."""
        size = jnp.abs(left) * jnp.exp(-log_scale)
        log_scale += jnp.clip(smoothed(size / (size @ shares + 1e-30)[:, None]), -1, 1)
        return jnp.clip(log_scale, -_WIDEST_RATIO, _WIDEST_RATIO)

    log_scale = lax.fori_loop(0, _SCALE_STEPS, improve, jnp.zeros_like(left))
    left *= jnp.exp(-log_scale)
    return left - (left @ shares)[:, None], log_scale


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
