"""The default noise, for a table that breaks the plain model.

The parents' combined effect may bend the mean and scale the noise, wherever that pays its price. A
yes/no variable is logistic in that effect, and a coarse one is spread over its steps.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jlingam.scores.kernel import Kernel
from jlingam.stats.distributions.density import entropy, sharpened
from jlingam.stats.regression.curves import bend_and_scale, logistic_loss

# When all noise looks Gaussian, an estimated density rewards chance more than it tells direction.
_TRUST_IF_GAUSSIAN = 0.3
_COARSE = 0.3


class Flexible(Kernel):
    """Its fields are those of an `Adaptation`."""

    steps: Array
    binary: Array
    flexible: Array
    flexibility: Array
    gaussian: Array

    def costs(self, targets: Array, values: Array, fitted: Array, shares: Array, n: Array) -> Array:
        zeros, binary, steps = jnp.zeros(len(values)), self.binary[targets], self.steps[targets]

        def bent() -> tuple[Array, Array]:
            residuals, log_scale = bend_and_scale(values - fitted, fitted, shares)
            return residuals, log_scale @ shares

        def try_model(model: Array, plain: Array) -> Array:
            residuals, log_scale = lax.cond(model == 0, lambda: (values - fitted, zeros), bent)
            cost = scaled_costs(residuals, log_scale, steps, shares, n, self.gaussian)
            gain = jnp.maximum(plain - cost - flexible_price(n), 0)
            return lax.select(model == 0, cost, plain - self.flexibility * gain)

        def with_logistic() -> Array:
            return lax.select(binary, 2 * n * logistic_loss(values > 0, fitted, shares), found)

        # A loop, so that the density estimate is compiled once.
        found = lax.fori_loop(0, 1 + (self.flexibility > 0), try_model, zeros)
        return lax.cond(binary.any(), with_logistic, lambda: found)

    def scoring_steps(self, target: Array) -> Array | int:
        has_ties = self.binary | (self.steps > _COARSE)  # and so no score function
        return super().scoring_steps(target) * ~has_ties[target]

    def pull(self, target: Array, residual: Array, fitted: Array, shares: Array, n: Array) -> Array:
        """A row with less noise counts more."""
        plain = residual[None], jnp.zeros((1, len(residual)))
        (scaled,), (log_scale,) = lax.cond(
            self.flexible[target],
            lambda: bend_and_scale(plain[0], fitted[None], shares),
            lambda: plain,
        )
        precision = jnp.exp(-log_scale)
        pull = sharpened(scaled, shares, n) * precision / (precision**2 @ shares)
        return pull - pull @ shares

    def _without_shape(self, targets: Array, variance: Array) -> Array:
        gaussian = super()._without_shape(targets, variance)
        return jnp.where(self.binary[targets], 2 * math.log(2), gaussian)


def scaled_costs(
    residuals: Array, log_scale: Array, steps: Array, shares: Array, n: Array, gaussian: Array
) -> Array:
    """Score ``residuals`` (k, r) that were divided by scales of mean ``log_scale`` (k,)."""
    trust = jnp.where(gaussian, _TRUST_IF_GAUSSIAN, 1.0)
    return 2 * n * (entropy(residuals, shares, n, steps * jnp.exp(-log_scale), trust) + log_scale)


def flexible_price(n: Array) -> Array:
    """Return what bending the mean and scaling the noise must gain."""
    return 2.5 * jnp.log(n)
