"""What a variable costs given its parents: twice the negative log likelihood of its residual.

The plain model adds noise of any density to a linear function of the parents. The flexible one lets
that function bend the mean and scale the noise, and is used wherever it pays its price. A yes/no
variable is logistic in that function.
"""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime.lanes import one_by_one
from jlingam.stats.distributions.density import entropy
from jlingam.stats.regression.curves import bend_and_scale, logistic_loss

# When all noise looks Gaussian, an estimated density rewards chance more than it tells direction.
_TRUST_IF_GAUSSIAN = 0.3


def noise_costs(
    residuals: Array, log_scale: Array, steps: Array, shares: Array, n: Array, gaussian: Array
) -> Array:
    """Score ``residuals`` (k, r) that were divided by scales of mean ``log_scale`` (k,)."""
    trust = jnp.where(gaussian, _TRUST_IF_GAUSSIAN, 1)
    return 2 * n * (entropy(residuals, shares, n, steps * jnp.exp(-log_scale), trust) + log_scale)


def flexible_price(n: Array) -> Array:
    """Return what the flexible model must gain."""
    return 2.5 * jnp.log(n)


@one_by_one  # so that under vmap, too, only the models in use are computed
def costs(
    adapted: Adaptation,
    binary: Array,
    steps: Array,
    values: Array,
    fitted: Array,
    shares: Array,
    n: Array,
) -> Array:
    """Score ``values`` (k, r), which may be ``binary`` or have ``steps``, beside the ``fitted``."""
    zeros = jnp.zeros(len(values))

    def flexible() -> tuple[Array, Array]:
        residuals, log_scale = bend_and_scale(values - fitted, fitted, shares)
        return residuals, log_scale @ shares

    def try_model(model: Array, plain: Array) -> Array:
        residuals, log_scale = lax.cond(model == 0, lambda: (values - fitted, zeros), flexible)
        cost = noise_costs(residuals, log_scale, steps, shares, n, adapted.gaussian)
        gain = jnp.maximum(plain - cost - flexible_price(n), 0)
        return jnp.where(model == 0, cost, plain - adapted.flexibility * gain)

    def with_logistic() -> Array:
        return jnp.where(binary, 2 * n * logistic_loss(values > 0, fitted, shares), found)

    # A loop, so that the density estimate is compiled once.
    found = lax.fori_loop(0, jnp.where(adapted.flexibility > 0, 2, 1), try_model, zeros)
    return lax.cond(binary.any(), with_logistic, lambda: found)
