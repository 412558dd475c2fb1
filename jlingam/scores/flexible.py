"""The default noise, for a table that breaks the plain model.

The mean and the spread may be smooth functions of the parents, wherever that pays its price. A
yes/no variable is logistic in their combined effect, and a coarse one is spread over its steps.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jlingam.scores.interface import Equations
from jlingam.scores.kernel import Kernel
from jlingam.stats import tuning
from jlingam.stats.distributions.density import entropy, sharpened
from jlingam.stats.regression.logistic import logistic_loss
from jlingam.stats.regression.smooth import SmoothFit, smooth_fit


class Flexible(Kernel):
    """Its fields are those of an `Adaptation`."""

    steps: Array
    binary: Array
    flexibility: Array
    gaussian: Array

    def costs(self, targets: Array, fits: Equations) -> Array:
        (values, fitted, _, shares, n), binary = fits, self.binary[targets]
        # Curves can mimic a reversed line, so the rarer they are in a table, the dearer.
        toll = n * tuning.PRICE_OF_CURVES * (1 - self.flexibility)
        trust = jnp.where(self.gaussian, tuning.TRUST_IF_GAUSSIAN, 1)

        def try_model(model: Array, least: Array) -> Array:
            fit = self._fitted(fits, model > 0)
            log_scale = fit.log_scale @ shares
            own = entropy(fit.noise, shares, n, self.steps[targets] * jnp.exp(-log_scale), trust)
            price = model * toll + fit.terms * jnp.log(n)
            return lax.min(least, 2 * n * (own + log_scale) + price)

        def with_logistic() -> Array:
            return lax.select(binary, 2 * n * logistic_loss(values > 0, fitted, shares), found)

        # A loop, so that the density estimate is compiled once.
        models = 1 + (self.flexibility > 0)
        found = lax.fori_loop(0, models, try_model, jnp.full(len(values), jnp.inf, float))
        return lax.cond(binary.any(), with_logistic, lambda: found)

    def scoring_steps(self, target: Array) -> Array | int:
        return super().scoring_steps(target) * ~self.binary[target]

    def working_response(self, fits: Equations) -> Array:
        """A row with less noise counts more."""
        (additive,), (noise,), (log_scale,), _ = self._fitted(fits, self.flexibility > 0)
        precision, shares = jnp.exp(-log_scale), fits.shares
        pull = sharpened(noise, shares, fits.n) * precision / (precision**2 @ shares)
        return additive + pull - pull @ shares

    def _fitted(self, fits: Equations, is_smooth: Array) -> SmoothFit:
        plain = SmoothFit(
            fits.fitted, fits.residuals, 0 * fits.fitted, jnp.zeros(len(fits.fitted), int)
        )
        return lax.cond(is_smooth, lambda: smoothed(fits), lambda: plain)

    def _without_shape(self, targets: Array, variance: Array) -> Array:
        gaussian = super()._without_shape(targets, variance)
        return jnp.where(self.binary[targets], 2 * math.log(2), gaussian)


def smoothed(fits: Equations) -> SmoothFit:
    """Fit the mean and the spread of equations that have their rows in common."""
    return lax.map(lambda own: smooth_fit(own[0], own[1], own[2], fits.shares, fits.n), fits[:3])
